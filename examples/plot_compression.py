"""
Compress an image cube, and read parts of it
============================================

``compress`` keeps Indian Pines within a root mean squared error. One band and one spectrum are
then computed from the file's factors, without the other cells.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from tensorly.datasets import load_indian_pines

import tensorly_hcs as hcs

image = load_indian_pines().tensor
figure, (bands, spectra) = plt.subplots(2, 3, figsize=(10, 6), sharey="row", layout="constrained")
bands[0].imshow(image[:, :, 30])
bands[0].set_title("The data")
spectra[0].plot(image[70, 80])
spectra[0].set(xlabel="band", ylabel="radiance at one pixel")

with tempfile.TemporaryDirectory() as folder:
    for rmse, band, spectrum in zip((40, 120), bands[1:], spectra[1:], strict=True):
        small = hcs.compress(image, Path(folder) / f"{rmse}.hcs", rmse=rmse)
        band.imshow(small[:, :, 30], clim=bands[0].images[0].get_clim())
        band.set_title(f"rmse={rmse}: {small.file_size / 1000:.0f} kB")
        spectrum.plot(small[70, 80])
        spectrum.set_xlabel("band")
plt.show()
