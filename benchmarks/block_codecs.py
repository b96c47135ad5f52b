"""SPERR, SZ3 and ZFP from hdf5plugin, each tuned to a given root mean squared error."""

import io
import math
from functools import partial
from typing import NamedTuple

import h5py
import hdf5plugin
import numpy as np
from scipy import ndimage

from .harness import timed


class Result(NamedTuple):
    n_bytes: int
    rmse: float
    write_seconds: float
    read_seconds: float


def prepared(field):
    """Centred float32, with each gap filled smoothly from its neighbours. No mask is charged."""
    values, gaps = np.array(field, np.float32, order="C"), np.isnan(field)
    if gaps.any():
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
        for _ in range(30):
            values[gaps] = ndimage.uniform_filter(values, 3)[gaps]
    return values - values.mean(), ~gaps


def round_trip(values, observed, settings, unit=1.0):
    """As one chunk, which compresses best. Only that chunk's bytes count, not the HDF5 file's."""
    buffer, scaled = io.BytesIO(), values / np.float32(unit)
    with h5py.File(buffer, "w", rdcc_nbytes=0) as file:
        create = partial(file.create_dataset, "x", data=scaled, chunks=values.shape, **settings)
        write_seconds, dataset = timed(create)
        n_bytes = dataset.id.get_storage_size()
    with h5py.File(buffer) as file:
        read_seconds, found = timed(lambda: file["x"][...])
    rmse = math.sqrt(np.mean((found * unit - values)[observed] ** 2, dtype=float))
    return Result(n_bytes, rmse, write_seconds, read_seconds)


def _sperr_by_psnr(values, observed, level):
    decibels = 20 * math.log10(np.ptp(values) / level)
    settings = hdf5plugin.Sperr(peak_signal_to_noise_ratio=decibels, swap=True)
    return round_trip(values, observed, settings)


def _sperr_by_tolerance(values, observed, level):
    return round_trip(values, observed, hdf5plugin.Sperr(absolute=4 * level, swap=True))


def _sz3(values, observed, level):
    return round_trip(values, observed, hdf5plugin.SZ3(absolute=3 * level))


def _zfp(values, observed, level):
    # ZFP rounds its tolerance to a power of two, so the data is scaled instead.
    return round_trip(values, observed, hdf5plugin.Zfp(accuracy=1), unit=24 * level)


MODES = {"SPERR": [_sperr_by_psnr, _sperr_by_tolerance], "SZ3": [_sz3], "ZFP": [_zfp]}


def tuned(mode, values, observed, rmse):
    """A secant search for the setting whose error is within 0.5% of `rmse`."""
    level, slope, results = rmse, 1.0, [mode(values, observed, rmse)]
    while abs(miss := math.log(rmse / results[-1].rmse)) > 0.005 and len(results) < 10:
        level *= math.exp(miss / slope)
        results.append(mode(values, observed, level))
        slope = float(np.clip(slope * math.log(results[-1].rmse / results[-2].rmse) / miss, 0.3, 2))
    best = min(results, key=lambda result: abs(result.rmse - rmse))
    return best._replace(write_seconds=min(result.write_seconds for result in results[-2:]))


def at_their_best(field, rmse):
    """For each codec, the result of its mode with the fewest bytes."""
    values, observed = prepared(field)
    return {
        name: min(tuned(mode, values, observed, rmse) for mode in modes)
        for name, modes in MODES.items()
    }
