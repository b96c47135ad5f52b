"""Long tables, beside what pandas takes to read them and number their labels."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tensorly_hcs as hcs

from .harness import measure, report

MODES = ["user", "item", "day"]


def ratings(n_rows, kind):
    """Rows in no order, with words and dates or with integers as labels."""
    rng = np.random.default_rng(0)
    labels = [np.arange(size) for size in (100_000, 20_000, 365)]
    if kind == "words":
        labels = [
            [f"user{k}" for k in labels[0]],
            [f"item{k}" for k in labels[1]],
            (np.datetime64("2020-01-01") + labels[2]).astype(str),
        ]
    columns = {
        mode: pd.Categorical.from_codes(rng.integers(len(names), size=n_rows), names)
        for mode, names in zip(MODES, labels, strict=True)
    }
    return pd.DataFrame(columns | {"rating": rng.integers(1, 51, n_rows) / 10})


def with_pandas(path, separator, **options):
    frame = pd.read_csv(path, sep=separator, **options)
    return [pd.factorize(frame[mode]) for mode in MODES]


def contenders(path, separator):
    return {
        "hcs read_table": lambda seed: hcs.read_table(path, MODES, "rating"),
        "pandas read_csv and factorize": [
            lambda seed: with_pandas(path, separator),
            lambda seed: with_pandas(path, separator, engine="pyarrow", dtype_backend="pyarrow"),
        ],
    }


def tables(n_rows=10_000_000):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.txt"
        for kind, separator in ("words", ","), ("integers", ","), ("integers", " "):
            ratings(n_rows, kind).to_csv(path, sep=separator, index=False)
            title = f"{n_rows:,} rows of {kind}, separated by {separator!r}"
            report(title, measure(contenders(path, separator)))


BENCHMARKS = {"tables": tables}
