"""A pytest plugin that runs other projects' tests, unchanged, under `patch_tensorly`."""

import random

import numpy as np
import pytest
import torch

import tensorly_hcs as hcs

# These tests of tensorly-torch fail without the patch too.
FAILING_ANYWAY = {
    "test_trl[": "it passes ReduceLROnPlateau a keyword that PyTorch has removed",
    "test_single_conv[Tucker-": "TensorLy's Tucker is wrong at ranks above the tensor's sizes",
}


def pytest_configure():
    # Before the tests are collected, since they import the solvers by name.
    hcs.patch_tensorly()


def pytest_collection_modifyitems(items):
    for item in items:
        for prefix, reason in FAILING_ANYWAY.items():
            if item.name.startswith(prefix):
                item.add_marker(pytest.mark.xfail(reason=reason))


@pytest.fixture(autouse=True)
def fixed_seeds():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
