"""The 3 x 3 convolutions of a trained ResNet-18, factorised through tensorly-torch."""

import math
import warnings
from functools import partial

import numpy as np
import tensorly as tl

import tensorly_hcs as hcs

from .harness import timed

#: The share of a kernel's parameters that its model has.
CP_SIZE, TUCKER_SIZE = 0.1, 0.25


def kernels():
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    return {name: weights[name] for name in sorted(weights) if weights[name].shape[2:] == (3, 3)}


def factorise(kernel, **options):
    """The seconds that tensorly-torch takes for one layer, and the relative error."""
    import tltorch
    import torch

    layer = torch.nn.Conv2d(kernel.shape[1], kernel.shape[0], 3, bias=False)
    layer.weight.data = torch.from_numpy(kernel)
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):  # TensorLy's, of ranks above a mode's size.
        seconds, new = timed(partial(tltorch.FactorizedConv.from_conv, layer, **options))
    residual = new.weight.to_tensor().detach().numpy() - kernel
    return seconds, np.linalg.norm(residual) / np.linalg.norm(kernel)


def compare(title, **options):
    print(f"\n{title}\n{'':24}{'seconds':>9}{'TensorLy':>10}{'error':>9}{'TensorLy':>10}")
    rows = []
    for name, kernel in kernels().items():
        with hcs.patch_tensorly():
            ours = factorise(kernel, **options)
        theirs = factorise(kernel, **options)
        rows.append([*ours, *theirs])
        print(
            f"{name:24}{ours[0]:9.3f}{theirs[0]:10.3f}{ours[1]:9.4f}{theirs[1]:10.4f}", flush=True
        )
    seconds, errors, their_seconds, their_errors = np.transpose(rows)
    print(
        f"{'in all':24}{seconds.sum():9.3f}{their_seconds.sum():10.3f}: "
        f"{their_seconds.sum() / seconds.sum():.1f}x, at errors of at most "
        f"{max(errors / their_errors):.4f}x"
    )


def resnet(title, **options):
    """Each layer is run once: TensorLy's CP needs minutes for the large ones."""
    with tl.backend_context("pytorch"):
        with hcs.patch_tensorly():  # tensorly-torch is imported here, and follows the patch after.
            factorise(kernels()["layer3.0.conv2.weight"], factorization="tucker", rank=0.1)
        compare(title, **options)


def ridge():
    """How far components cancel: the norm of the weights is the model's if they are orthogonal."""
    layers = kernels()
    for name in "layer1.0.conv1.weight", "layer2.0.conv2.weight", "layer3.0.conv2.weight":
        kernel = layers[name]
        norm, rank = np.linalg.norm(kernel), tl.validate_cp_rank(kernel.shape, 0.25)
        print(f"\n{name}, rank {rank}\n{'c':>8}{'l2_reg':>10}{'error':>9}{'weights':>9}")
        for share in 0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2:
            l2_reg = share * (norm / math.sqrt(rank)) ** 1.5
            model = hcs.decomposition.parafac(
                kernel, rank, l2_reg=l2_reg, normalize_factors=True, random_state=0
            )
            error = np.linalg.norm(model.to_tensor() - kernel) / norm
            print(
                f"{share:8g}{l2_reg:10.2g}{error:9.4f}{np.linalg.norm(model.weights) / norm:9.2f}"
            )


BENCHMARKS = {
    "resnet-tucker": partial(
        resnet, "Tucker-2", factorization="tucker", rank=TUCKER_SIZE, fixed_rank_modes="spatial"
    ),
    "resnet-cp": partial(resnet, "CP, l2_reg=1e-5", factorization="cp", rank=CP_SIZE),
    "ridge": ridge,
}
