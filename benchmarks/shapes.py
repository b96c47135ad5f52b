"""The shapes, layouts, types and ranks that a benchmark on one cube would miss."""

from functools import partial

import numpy as np
import tensorly.decomposition as reference

import tensorly_hcs.decomposition as ours

from .data import Noisy, cp_tensor, tucker_tensor
from .harness import measure


def as_uint8(data):
    tensor, clean = (128 + 32 * array / data.tensor.std() for array in data)
    return Noisy(np.clip(tensor, 0, 255).round().astype(np.uint8), clean)


FORMS = {
    "": lambda data: data,
    "Fortran": lambda data: Noisy(np.asfortranarray(data.tensor), data.clean),
    "float32": lambda data: Noisy(data.tensor.astype(np.float32), data.clean),
    "uint8": as_uint8,
}
CUBE = (120, 120, 120)
CASES = [
    ((1500, 1000), 20, ""),
    ((20000, 80), 10, ""),
    ((80, 20000), 10, ""),
    ((36,) * 4, 5, ""),
    ((17,) * 5, 4, ""),
    ((11,) * 6, 3, ""),
    ((4000, 20, 20), 8, ""),
    ((20, 4000, 20), 8, ""),
    ((20, 20, 4000), 8, ""),
    ((700, 700, 3), 20, ""),
    ((90, 90, 90, 2), 10, ""),
    *((CUBE, 10, form) for form in FORMS),
    *((CUBE, rank, "") for rank in (2, 50, 100)),
    ((40, 40, 40), 5, ""),
    ((10, 10, 10), 3, ""),
    ((4, 5, 6), 2, ""),
    ((8, 8), 2, ""),
]


def contenders_for(function, tensor, rank):
    """TensorLy gets floats, which it needs, at no cost in time."""
    floats = tensor if tensor.dtype.kind == "f" else tensor.astype(float)
    rank = rank if function == "parafac" else [min(rank, size) for size in tensor.shape]
    here, theirs = getattr(ours, function), getattr(reference, function)
    return {
        "here": lambda seed: here(tensor, rank, random_state=seed),
        "default": lambda seed: theirs(floats, rank, random_state=seed),
        "random": lambda seed: theirs(floats, rank, init="random", random_state=seed),
    }


def sweep(function, make_tensor):
    print(f"\n{function}, 10% noise: speed-up over TensorLy's starts; errors over its default's")
    print(f"{'':40}{'ms':>9}{'default':>9}{'random':>9}{'error':>9}{'to clean':>9}")
    for shape, rank, form in CASES:
        data = FORMS[form](make_tensor(shape, rank))
        contenders = contenders_for(function, data.tensor, rank)
        calls = 10 if data.tensor.size < 10**5 else 1
        here, default, random = measure(contenders, *data.errors, rounds=2, calls=calls).values()
        print(
            f"{f'{shape} rank {rank} {form}':40}{1e3 * here.seconds:9.2f}"
            f"{default.seconds / here.seconds:9.1f}{random.seconds / here.seconds:9.1f}"
            f"{here.error / default.error:9.4f}{here.clean_error / default.clean_error:9.3f}",
            flush=True,
        )


BENCHMARKS = {
    "tucker-shapes": partial(sweep, "tucker", tucker_tensor),
    "cp-shapes": partial(sweep, "parafac", cp_tensor),
}
