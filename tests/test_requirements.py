"""What the package asks of an installer."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(
    ("platform", "oldest"), [("win32", "2.4.1"), ("linux", "2.3.0"), ("darwin", "2.3.0")]
)
def test_the_oldest_pytorch_works_with_numpy_2(platform, oldest):
    versions = ["2.2.2", "2.3.0", "2.3.1", "2.4.0", "2.4.1"]
    for item in map(Requirement, PROJECT["optional-dependencies"]["torch"]):
        applies = item.marker is None or item.marker.evaluate({"sys_platform": platform})
        if item.name == "torch" and applies:
            versions = list(item.specifier.filter(versions))
    assert versions[0] == oldest
