"""Recognises a matrix with labels on its edges, which neither reader takes."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ..limits import MAX_ORDER
from .rows import Row, is_entry, unpadded, usual_width

GRID = (
    "looks like a grid, with a column for each label of a mode; expected a row for each cell. "
    "Make it a long table with pandas.read_csv(path, index_col=0).stack(), and pass that to "
    "read_table. The manual shows how, under 'Tables with labels'."
)


def is_grid(rows: Sequence[Row], surely: bool = False) -> bool:
    """Whether rows with a label each lie under a row of labels.

    With `surely`, the signs must be too strong for a valid list of cells.
    """
    table = [row._replace(fields=unpadded(row.fields)) for row in rows]
    width = usual_width(table)[0]
    top, *body = [row.fields for row in table if len(row.fields) in (width - 1, width)] or [[]]
    while body and not is_entry(body[0][1:]):
        top = body.pop(0)
    if width < 3 + surely or len(body) < 2 or len({fields[0] for fields in body}) < len(body):
        return False
    labels = top[1 - width :]
    corner = top[0] if len(top) == width else ""
    if not re.search("[1-9]", corner) and (steps := _steps(labels)):
        # Numbered names, and indices that count on from a first 0, are usual in a list of cells.
        counts = re.search("(?<![0-9])[01]$", labels[0]) or (corner, body[0][0]) == ("0", "1")
        is_even = len(steps) == 1 or width > 8
        return not surely or (is_even and not counts and bool(_steps([row[0] for row in body])))
    lacks_indices = all(
        any(re.search("[0-9][.,]0*[1-9]", cell) for cell in column)
        for column in list(zip(*body, strict=False))[1:]
    )
    return not surely and (lacks_indices or (width > MAX_ORDER and not is_entry(labels)))


def _steps(labels: list[str]) -> set[float]:
    """The steps between labels such as "250 nm", if they only rise or only fall."""
    found = [re.search("-?[0-9]+([.,][0-9]+)?", label) for label in labels]
    numbers = [float(match[0].replace(",", ".")) for match in found if match]
    steps = {round(b - a, 6) for a, b in pairwise(numbers)}
    return steps if all(found) and (min(steps) > 0 or max(steps) < 0) else set()
