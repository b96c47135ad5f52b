"""
Training with sketched gradients
================================

Workers that share a model must sum their gradients at every step. Sketches are linear, so they can
sum small sketches instead. The sum shows where the large entries are, and a second, short exchange
fetches those exactly. What is not sent stays in the gradient, and adds up until its turn comes.

The script runs alone, or on two workers with ``torchrun --nproc-per-node 2``.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

import tensorly_hcs as hcs

rank, n_workers = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
if n_workers > 1:
    dist.init_process_group("gloo")

digits = load_digits()
images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
order = torch.tensor(np.random.default_rng(0).permutation(len(labels)))
test, own = order[:500], order[500:][rank::n_workers]


def averaged(tensor):
    """The mean over the workers. This is all that they send."""
    tensor = tensor / n_workers
    if n_workers > 1:
        dist.all_reduce(tensor)
    return tensor


# %%
# A layer's large gradients lie in the same few rows and columns, and would keep colliding. So the
# vector must be shuffled. All workers use one seed, and each step another.


def sketched(gradients, step):
    """The indices that are updated, their mean gradients, and how many numbers were sent."""
    sketch = hcs.sketch_vector(
        gradients, (32, 32), shuffle="random", n_repeats=3, random_state=step
    )
    indices = sketch.with_values(averaged(sketch.values)).top_k(500)[0][:, 0]
    values = averaged(nn.utils.parameters_to_vector(gradients)[indices])
    return indices, values, sketch.values.numel() + len(values)


def whole(gradients, step):
    values = averaged(nn.utils.parameters_to_vector(gradients))
    return slice(None), values, len(values)


def train(exchange, n_steps=300):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 10))
    # The parameters and their gradients become views of two vectors.
    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    nn.utils.vector_to_parameters(weights, model.parameters())
    unsent, accuracies = torch.zeros_like(weights), []
    parts = unsent.split([parameter.numel() for parameter in model.parameters()])
    for parameter, part in zip(model.parameters(), parts, strict=True):
        parameter.grad = part.view_as(parameter)
    for step in range(n_steps):
        batch = own[torch.randint(len(own), (128 // n_workers,))]
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        indices, values, n_sent = exchange([p.grad for p in model.parameters()], step)
        weights[indices] -= 0.2 * values
        unsent[indices] = 0
        accuracies.append(100 * (model(images[test]).argmax(1) == labels[test]).float().mean())
    print(
        f"{exchange.__name__:9} test accuracy {accuracies[-1]:.1f}%, {n_sent:6} numbers a step, "
        f"sum of weights {weights.double().sum():.6f}"
    )
    return accuracies


figure, axis = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
with tl.backend_context("pytorch"):
    for exchange in whole, sketched:
        axis.plot(train(exchange), label=f"{exchange.__name__} gradients")
axis.set(xlabel="step", ylabel="test accuracy (%)", ylim=(50, 100))
axis.legend(loc="lower right")
if n_workers > 1:
    dist.destroy_process_group()
else:
    plt.show()
