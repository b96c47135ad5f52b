"""A pytest plugin that runs other projects' tests, unchanged, under `patch_tensorly`."""

import random

import numpy as np
import pytest
import torch

import tensorly_hcs as hcs

# Before the tests are collected, since they import the solvers by name.
hcs.patch_tensorly()


@pytest.fixture(autouse=True)
def fixed_seeds():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
