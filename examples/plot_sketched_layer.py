"""
A sketched last layer
=====================

A small convolutional network reads scikit-learn's handwritten digits. Its last layer maps an
activation of 64 x 4 x 4 to ten scores. As one matrix that takes 10,250 parameters; as a sketched
Tucker weight, a tenth or less. The gain is partly that of the Tucker form, and partly that of
the sketch, so the plot shows both.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import tensorly_hcs as hcs

digits = load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32)[:, None]
labels = torch.tensor(digits.target)
order = torch.tensor(np.random.default_rng(0).permutation(len(labels)))
test, training = order[:500], order[500:]

# %%
# ``sketch_shape`` hashes the channels, and leaves the two short modes as they are.

SHAPE, RANK = (64, 4, 4), (8, 3, 3, 10)
heads = {
    "linear": lambda: nn.Sequential(nn.Flatten(), nn.Linear(1024, 10)),
    "Tucker": lambda: hcs.nn.SketchedTRL(SHAPE, 10, RANK, (None, None, None)),
    "16 buckets": lambda: hcs.nn.SketchedTRL(SHAPE, 10, RANK, (16, None, None)),
    "4 buckets": lambda: hcs.nn.SketchedTRL(SHAPE, 10, (4, *RANK[1:]), (4, None, None)),
}


def train_and_test(make_head, seed):
    torch.manual_seed(seed)
    head = make_head()
    network = nn.Sequential(nn.Conv2d(1, 64, 4, stride=2, padding=1), nn.ReLU(), head)
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 20)
    for _ in range(20):
        for batch in training[torch.randperm(len(training))].split(100):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(images[batch]), labels[batch]).backward()
            optimiser.step()
        schedule.step()
    correct = network(images[test]).argmax(1) == labels[test]
    size = sum(parameter.numel() for parameter in head.parameters())
    return size, 100 * correct.float().mean().item()


figure, axis = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for name, make_head in heads.items():
    sizes, scores = zip(*(train_and_test(make_head, seed) for seed in range(3)), strict=True)
    print(f"{name:11}{sizes[0]:6} parameters, test accuracy {np.mean(scores):.1f}%")
    axis.semilogx(sizes, scores, "o", alpha=0.7, label=name)
axis.set(xlabel="parameters of the last layer", ylabel="test accuracy (%), three seeds")
axis.set(ylim=(90, 100), xlim=(200, 20000))
axis.set_xticks([300, 1000, 3000, 10000], ["300", "1,000", "3,000", "10,000"])
axis.legend(loc="lower right")
plt.show()
