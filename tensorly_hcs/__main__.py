"""The command ``tensorly-hcs``. It exits with 0, with 1 on a failure, and with 2 on wrong usage."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from . import __version__, read_tensor
from ._checks import format_bytes, require, warn
from .io.archive import replacing
from .io.codec import labels
from .io.codec.array import CompressedArray
from .io.codec.bounds import Bound
from .io.codec.compress import labels_of, write
from .io.codec.file import refusing
from .io.netcdf import ENCODING

_BOUNDS = {
    "rmse": "root mean squared error, in the data's units",
    "atol": "error of every cell, in the data's units; 0 keeps integers exactly",
    "max_error": "error relative to the data's norm",
}


def _bound(name: str, text: str) -> Bound:
    try:
        return Bound.checked(**{name: float(text)})
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tensorly-hcs", description="Compress a tensor within a bound."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    pack = commands.add_parser("compress", help="write a tensor file as a small .hcs file")
    unpack = commands.add_parser("decompress", help="write a .hcs file as .npy, or as NetCDF (.nc)")
    info = commands.add_parser("info", help="verify a .hcs file, and show its ratio and errors")
    for command, run in (pack, _compress), (unpack, _decompress), (info, _info):
        command.add_argument("input", type=Path)
        command.set_defaults(run=run)
    for command in pack, unpack:
        command.add_argument("output", type=Path)
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    bound = pack.add_mutually_exclusive_group(required=True)
    for name, meaning in _BOUNDS.items():
        flag, kind = f"--{name.replace('_', '-')}", partial(_bound, name)
        bound.add_argument(flag, type=kind, dest="bound", metavar="ERROR", help=meaning)
    pack.add_argument("--variable", help="which array, if the file holds several")
    return parser


def _netcdf_labels(path: Path, shape: Sequence[int], variable: str | None) -> Any:
    """The labels that xarray finds for the variable that was read."""
    xarray, (group, _, name) = import_module("xarray"), (variable or "").rpartition("/")
    with xarray.open_dataset(path, group=group or None, decode_times=False) as dataset:
        named = [dataset[name]] if name else dataset.data_vars.values()
        (found,) = (item for item in named if item.shape == tuple(shape))
        with suppress(ValueError):  # Units such as months stay numbers.
            times = xarray.decode_cf(found.coords.to_dataset(), decode_timedelta=False)
            found = found.assign_coords(times.coords)
        # The reader has applied these, and they must not apply to the decoded values again.
        found.attrs = {key: value for key, value in found.attrs.items() if key not in ENCODING}
        return labels.describe(found)


def _labels_in(path: Path, tensor: Any, variable: str | None) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return labels_of(tensor) or _netcdf_labels(path, tensor.shape, variable)
    except (ImportError, OSError, ValueError, KeyError) as error:
        if path.suffix in (".nc", ".nc4", ".zarr"):  # Other formats have no labels to lose.
            warn(
                f"The names and coordinates are not kept, since xarray could not read them: {error}"
            )
        return None


def _check_output(source: Path, output: Path) -> None:
    if output.exists() and output.samefile(source):
        raise ValueError(f"The output {output} is the input, which would be lost. Name another.")


def _compress(arguments: argparse.Namespace) -> None:
    source, output, variable = arguments.input, arguments.output, arguments.variable
    _check_output(source, output)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The array marks missing cells")  # They stay gaps.
        tensor = read_tensor(source, variable=variable)
    described = _labels_in(source, tensor, variable)
    _describe(write(tensor, None, described, output, arguments.bound, not arguments.quiet))


def _to_netcdf(source: Path, output: Path) -> None:
    xarray = require("xarray", "netcdf", "Writing NetCDF")
    field = xarray.open_dataarray(source, engine="hcs", chunks={} if find_spec("dask") else None)
    try:
        field.rename("data" if field.name is None else field.name).to_netcdf(output)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"NetCDF cannot hold this array or its labels. Write a .npy file instead. ({error})"
        ) from error


def _decompress(arguments: argparse.Namespace) -> None:
    array, output = CompressedArray(arguments.input), arguments.output
    _check_output(arguments.input, output)
    with replacing(output) as draft:
        if output.suffix == ".npy":
            out = np.lib.format.open_memmap(draft, "w+", array.dtype, array.shape)
            for window in tqdm(array._file.windows, "decode", unit="tile", disable=arguments.quiet):
                out[window] = array[window]
            out.flush()
            del out  # Windows renames no file that is mapped.
        else:
            _to_netcdf(arguments.input, draft)
    print(f"wrote {output}: {format_bytes(output.stat().st_size)}")


def _info(arguments: argparse.Namespace) -> None:
    _describe(CompressedArray(arguments.input))


def _describe(array: CompressedArray) -> None:
    lines = {
        "shape": array.shape,
        "dtype": array.dtype,
        "gaps": "yes" if array._file.has_gaps else "no",
    }
    with refusing(array._path):
        lines |= labels.restore(array._file.labels, ["name", "dims"])
    lines |= {"size": format_bytes(array.file_size), "ratio": f"{array.ratio:.1f}"}
    lines |= {name: f"{error:.4g}" for name, error in array.errors.items()}
    print(*(f"{name:10} {value}" for name, value in lines.items()), sep="\n")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"tensorly-hcs: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = (parser := _parser()).parse_args(argv)
    if arguments.command == "decompress" and arguments.output.suffix not in (".npy", ".nc"):
        parser.error(f"the output is {arguments.output}; expected a name that ends in .npy or .nc")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(
            f"tensorly-hcs: error: {str(error).replace('variable=', '--variable ')}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
