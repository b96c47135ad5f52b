import sys
import warnings

from tensorly_hcs.decomposition import ConvergenceWarning, DegeneracyWarning

from . import (
    algebra,
    completion,
    compression,
    dense,
    everyday,
    losses,
    product,
    publishing,
    real_ranks,
    resnet,
    scale,
    shapes,
    signal_error,
    slices,
    sparse_data,
    streaming,
    tables,
    training,
    trains,
    workflows,
)
from .harness import describe_machine

BENCHMARKS = (
    dense.BENCHMARKS
    | signal_error.BENCHMARKS
    | shapes.BENCHMARKS
    | product.BENCHMARKS
    | workflows.BENCHMARKS
    | completion.BENCHMARKS
    | everyday.BENCHMARKS
    | publishing.BENCHMARKS
    | losses.BENCHMARKS
    | slices.BENCHMARKS
    | real_ranks.BENCHMARKS
    | trains.BENCHMARKS
    | resnet.BENCHMARKS
    | algebra.BENCHMARKS
    | training.BENCHMARKS
    | streaming.BENCHMARKS
    | scale.BENCHMARKS
    | sparse_data.BENCHMARKS
    | tables.BENCHMARKS
    | compression.BENCHMARKS
)

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    for category in ConvergenceWarning, DegeneracyWarning:  # Errors are reported beside times.
        warnings.simplefilter("ignore", category)
    describe_machine()
    dense.load_kernels()
    for name in names:
        BENCHMARKS[name]()
