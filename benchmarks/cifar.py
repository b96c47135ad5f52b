"""ResNet-18 on CIFAR-10 with a linear, a Tucker and a sketched last layer.

Run ``python -m benchmarks.cifar FOLDER``. Make every choice with ``--validate``, which
scores held-out training images and never looks at the test set.
"""

import argparse
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional

import tensorly_hcs as hcs

from . import cifar_data

N_CLASSES, SIDE, BATCH = 10, 4, 128
RANK = (10, 1, 1, 10)
TRAINING_OPTIONS = "width", "epochs", "rate", "head_rate", "float32", "validate", "limit"


def convolution(inputs, outputs, size, stride):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)
    )


class Residual(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.first = convolution(inputs, outputs, 3, stride)
        self.second = convolution(outputs, outputs, 3, 1)
        self.shortcut = convolution(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, batch):
        return (self.second(self.first(batch).relu_()) + self.shortcut(batch)).relu_()


def backbone(width):
    """ResNet-18 for small images, up to its (8 * width, 4, 4) activation. 64 is full width."""
    layers, inputs = [convolution(3, width, 3, 1), nn.ReLU(inplace=True)], width
    for stage in range(4):
        outputs = width << stage
        layers += [Residual(inputs, outputs, 2 if stage else 1), Residual(outputs, outputs, 1)]
        inputs = outputs
    return nn.Sequential(*layers)


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def linear_head(channels):
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, N_CLASSES))


def start_as_pooling(factors):
    """Let a tensor head begin with the average over positions that the linear head has."""
    for factor in factors[1:3]:
        nn.init.constant_(factor, 1 / SIDE)


def tucker_head(channels):
    import tltorch

    shape = (channels, SIDE, SIDE)
    head = tltorch.TRL(shape, (N_CLASSES,), factorization="tucker", rank=RANK, bias=True)
    # The same kind of start as the sketched head's, so that the two differ by the sketch alone.
    start = hcs.nn.SketchedTRL(shape, N_CLASSES, RANK, (None, None, None))
    start_as_pooling(start.factors)
    targets = [head.weight.core, *head.weight.factors, head.bias]
    with torch.no_grad():
        for target, value in zip(targets, [start.core, *start.factors, start.bias], strict=True):
            target.copy_(value)
    return head


def sketched_head(channels):
    """With as many buckets as a fifth of the linear head's parameters allows."""

    def make(buckets):
        return hcs.nn.SketchedTRL((channels, SIDE, SIDE), N_CLASSES, RANK, (buckets, None, None))

    spare = count(linear_head(channels)) // 5 - count(make(1))
    head = make(max(1, 1 + spare // RANK[0]))
    start_as_pooling(head.factors)
    return head


HEADS = {"linear": linear_head, "tucker": tucker_head, "sketched": sketched_head}


def augment(images, generator):
    """Shift each image by up to two pixels, and mirror half of them."""
    size, span = len(images), torch.arange(32)
    rows, columns = (
        (span + torch.randint(-2, 3, (size, 1), generator=generator)).clamp(0, 31) for _ in range(2)
    )
    columns = torch.where(torch.rand(size, 1, generator=generator) < 0.5, columns, columns.flip(1))
    chosen = torch.arange(size)[:, None, None]
    return images[chosen, :, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)


class Network(nn.Module):
    def __init__(self, head, width, bfloat16):
        super().__init__()
        self.backbone, self.bfloat16 = backbone(width), bfloat16
        self.backbone.to(memory_format=torch.channels_last)
        self.head = HEADS[head](8 * width)

    def forward(self, images):
        images = ((images.float() - 120) / 64).contiguous(memory_format=torch.channels_last)
        with torch.autocast(images.device.type, torch.bfloat16, enabled=self.bfloat16):
            activation = self.backbone(images)
        return self.head(activation.float().contiguous())


def save_checkpoint(path, state):
    draft = path.with_suffix(".draft")
    torch.save(state, draft)
    draft.replace(path)  # In one step, so that an interruption leaves the last whole epoch.


def train(network, images, labels, options, seed, checkpoint=None):
    """Goes on from the file `checkpoint` if that exists, and renews it after each epoch."""
    generator, steps = torch.Generator().manual_seed(seed), len(images) // BATCH
    groups = [{"params": part.parameters()} for part in (network.backbone, network.head)]
    optimiser = torch.optim.SGD(
        groups, options.rate, momentum=0.9, nesterov=True, weight_decay=5e-4
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        [options.rate, options.head_rate],
        total_steps=options.epochs * steps,
        pct_start=0.2,
        anneal_strategy="linear",
        cycle_momentum=False,
    )
    parts, first = {"network": network, "optimiser": optimiser, "schedule": schedule}, 0
    settings = {name: getattr(options, name) for name in TRAINING_OPTIONS}
    if checkpoint and checkpoint.exists():
        state = torch.load(checkpoint, map_location="cpu")
        if state["settings"] != settings:
            sys.exit(
                f"{checkpoint} is from a run with {state['settings']}; expected {settings}. "
                "Pass those options, or another folder as --checkpoints."
            )
        for name, part in parts.items():
            part.load_state_dict(state[name])
        generator.set_state(state["generator"])
        first = state["epochs_done"]
    network.train()
    for epoch in range(first, options.epochs):
        order, total = torch.randperm(len(images), generator=generator), 0.0
        for chosen in order[: steps * BATCH].reshape(steps, BATCH):
            scores = network(augment(images[chosen], generator).to(options.device))
            loss = functional.cross_entropy(
                scores, labels[chosen].to(options.device), label_smoothing=0.1
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            total += loss.detach()
        print(f"  epoch {epoch + 1}: training loss {float(total) / steps:.3f}", flush=True)
        if checkpoint:
            state = {name: part.state_dict() for name, part in parts.items()}
            state |= {"generator": generator.get_state(), "epochs_done": epoch + 1}
            save_checkpoint(checkpoint, state | {"settings": settings})


@torch.no_grad()
def accuracy(network, images, labels, device):
    network.eval()
    found = torch.cat([network(part.to(device)).argmax(1).cpu() for part in images.split(250)])
    return 100 * float((found == labels).float().mean())


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the official batches, or train/ and test/ by class")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--width", type=int, default=32, help="64 is the full ResNet-18")
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--rate", type=float, default=0.2, help="the peak learning rate")
    parser.add_argument("--head-rate", type=float, default=0.02, help="that of the last layer")
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=list(HEADS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--float32", action="store_true", help="for hardware without bfloat16")
    parser.add_argument("--validate", action="store_true", help="score a tenth of the training set")
    parser.add_argument("--limit", type=int, help="train on this many images only")
    parser.add_argument("--checkpoints", type=Path, help="a folder to save to and to resume from")
    return parser.parse_args(arguments)


def main(arguments=None):
    options = parse(arguments)
    training, scored = (
        tuple(map(torch.from_numpy, part)) for part in cifar_data.load(options.folder)
    )
    order = torch.randperm(len(training[0]), generator=torch.Generator().manual_seed(0))
    if options.validate:
        held_out, order = order.tensor_split([len(order) // 10])
        scored = tuple(part[held_out] for part in training)
    training = tuple(part[order[: options.limit]] for part in training)
    if options.epochs * (len(training[0]) // BATCH) < 10:
        sys.exit(f"The schedule needs ten batches of {BATCH} in all. Raise --epochs or --limit.")
    print(f"{len(training[0])} training images, {len(scored[0])} scored; {vars(options)}")
    if options.checkpoints:
        options.checkpoints.mkdir(parents=True, exist_ok=True)
    baseline, results = count(linear_head(8 * options.width)), []
    for seed in options.seeds:
        for head in options.heads:
            # Every head gets the same backbone start and the same batches.
            torch.manual_seed(seed)
            network = Network(head, options.width, not options.float32).to(options.device)
            start = time.process_time()
            checkpoint = options.checkpoints and options.checkpoints / f"{head}-{seed}.pt"
            train(network, *training, options, seed, checkpoint)
            size, score = count(network.head), accuracy(network, *scored, options.device)
            results.append((head, size, score))
            print(
                f"{head:9} seed {seed}: {size:5} parameters ({size / baseline:.1%} of linear), "
                f"{'validation' if options.validate else 'test'} accuracy {score:.2f}%, "
                f"{(time.process_time() - start) / 60:.1f} CPU minutes",
                flush=True,
            )
    return results


if __name__ == "__main__":
    main()
