"""The code in the README and the manual runs, page by page."""

import re
import textwrap
from pathlib import Path

import pytest
import tensorly as tl

ROOT = Path(__file__).parent.parent
BLOCKS = {
    ".md": re.compile(r"```python\n(.*?)```", re.S),
    ".rst": re.compile(r"\.\. (?:code-block:: python|plot::(?:\n {3}:.*)+)\n((?:\n| {3}.*\n)+)"),
}


def code_of(path):
    return "\n".join(map(textwrap.dedent, BLOCKS[path.suffix].findall(path.read_text("utf-8"))))


PAGES = [ROOT / "README.md", *filter(code_of, sorted(ROOT.glob("doc/*.rst")))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, before = code_of(page), tl.tenalg.get_backend()
    assert "import" in code
    try:
        exec(compile(code, page.name, "exec"), {})
    finally:
        tl.tenalg.set_backend(before)
