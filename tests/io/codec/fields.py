"""Data to compress, and the errors of what comes back."""

import cftime
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


def smooth(shape=(30, 26, 22), seed=0):
    """Neither of low rank nor noise, with a standard deviation of 1."""
    field = gaussian_filter(np.random.RandomState(seed).standard_normal(shape), 1.5)
    return field / (field.std() or 1)


def low_rank(shape=(50, 44, 40), noise=0.01):
    random = np.random.RandomState(0)
    clean = np.einsum("ir,jr,kr", *(random.standard_normal((size, 3)) for size in shape))
    return clean + noise * random.standard_normal(shape)


def spikes():
    """Its core has passes of several pieces."""
    data, random = np.zeros((70, 70, 60)), np.random.RandomState(0)
    data.flat[random.randint(data.size, size=200)] = random.standard_normal(200)
    return data


def climate():
    """Kelvin in float32, with land, in a model's calendar."""
    values = (285 + 5 * smooth((12, 20, 24))).astype(np.float32)
    values[:, 5:11, 8:15] = np.nan
    coords = {
        "time": [cftime.Datetime360Day(2000, month, 30) for month in range(1, 13)],
        "lat": ("lat", np.linspace(-38, 38, 20, dtype=np.float32), {"units": "degrees_north"}),
        "height": 1.5,
    }
    attrs = {"units": "K", "range": np.array([270, 300], np.int16)}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", attrs)


def errors(found, data):
    """The three errors on the cells of `data` that are not NaN."""
    found, data = np.asarray(found, np.longdouble), np.asarray(data, np.longdouble)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(data))
    observed = data[~np.isnan(data)]
    unit = abs(observed).max() or 1
    misses = found[~np.isnan(data)] - observed
    rmse = np.sqrt(np.mean((misses / unit) ** 2))
    relative = rmse and rmse / np.sqrt(np.mean((observed / unit) ** 2))
    return {"max_error": float(relative), "rmse": float(unit * rmse), "atol": abs(misses).max()}


#: The files of ``fixtures/v2``, with the data and the bound of each.
SAVED = {
    "climate": (climate, {"rmse": 0.2}),
    "lossless": (lambda: np.rint(9 * smooth((16, 15, 3))).astype(np.int8), {"atol": 0}),
    "tiles": (lambda: smooth((30, 26, 22)), {"atol": 0.2}),
    "shared": (low_rank, {"rmse": 0.02}),
    "long": (lambda: 1e6 * np.cumsum(np.cumsum(smooth((900,)))), {"rmse": 10.0}),
    "spikes": (spikes, {"rmse": 1e-3}),
    "ball": (lambda: 1.0 * (((np.indices((37, 30, 41)) - 12) ** 2).sum(0) < 50), {"rmse": 0.03}),
}
