"""CIFAR-10 from the official batches, or from a folder of images per class."""

import pickle
from pathlib import Path

import numpy as np

_ARRAY_PARTS = {"_reconstruct", "ndarray", "dtype", "scalar", "_frombuffer"}


class _ArraysOnly(pickle.Unpickler):
    """The official Python batches are pickles, which could otherwise run any code."""

    def find_class(self, module, name):
        is_array_part = module.split(".")[0] == "numpy" and name in _ARRAY_PARTS
        if not (is_array_part or (module, name) == ("_codecs", "encode")):
            raise pickle.UnpicklingError(f"The batch holds a {module}.{name}; expected arrays.")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def _read_batch(path):
    if path.suffix == ".bin":
        records = np.fromfile(path, np.uint8).reshape(-1, 1 + 3 * 32 * 32)
        return records[:, 1:], records[:, 0]
    with path.open("rb") as file:
        batch = _ArraysOnly(file, encoding="latin1").load()
    batch = {key.decode() if isinstance(key, bytes) else key: item for key, item in batch.items()}
    return batch["data"], batch["labels"]


def _read_batches(paths):
    images, labels = map(np.concatenate, zip(*map(_read_batch, paths), strict=True))
    return images.reshape(-1, 3, 32, 32), labels.astype(np.int64)


def _read_images(folder, classes):
    from PIL import Image

    images, labels = [], []
    for label, name in enumerate(classes):
        for path in sorted((folder / name).iterdir()):
            if path.suffix.lower() in (".png", ".jpg", ".jpeg"):
                with Image.open(path) as image:
                    images.append(np.asarray(image.convert("RGB")).transpose(2, 0, 1))
                labels.append(label)
    return np.stack(images), np.array(labels)


def load(folder):
    """The training and the test set, each as uint8 images (n, 3, 32, 32) and labels."""
    folder = Path(folder)
    for place in (folder, *sorted(folder.glob("cifar-10-batches-*"))):
        training, test = sorted(place.glob("data_batch_*")), sorted(place.glob("test_batch*"))
        if training and test:
            return _read_batches(training), _read_batches(test)
    if (folder / "train").is_dir() and (folder / "test").is_dir():
        classes = sorted(path.name for path in (folder / "train").glob("[!.]*") if path.is_dir())
        return _read_images(folder / "train", classes), _read_images(folder / "test", classes)
    raise FileNotFoundError(
        f"{folder} holds neither data_batch_* and test_batch, nor train/ and test/ with a folder "
        "per class. Pass the folder of CIFAR-10 in one of these forms."
    )
