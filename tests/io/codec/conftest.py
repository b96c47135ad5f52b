import pytest

from tensorly_hcs.io.codec import tiling


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.hcs"


@pytest.fixture
def small_tiles(monkeypatch):
    """Small tensors are cut into tiles, and read from their files, as large ones are."""
    monkeypatch.setattr(tiling, "_TILE_ENTRIES", 10_000)
    monkeypatch.setattr(tiling, "_LOADED_BYTES", 0)
