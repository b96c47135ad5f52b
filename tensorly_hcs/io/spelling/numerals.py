"""How numbers are written: signs, decimal marks, grouped digits and words for no value."""

import math
import re
from collections.abc import Callable, Iterable

#: How programs and people write that a value is missing, in lower case.
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-", "."}
#: Typeset signs and spaces, and their plain forms.
SIGNS = {"\u2212": "-", "\u2019": "'", "\u200b": ""}
SIGNS |= dict.fromkeys(map(chr, [0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000]), " ")
AMBIGUOUS = "whose mark may set off decimals or thousands. Pass decimal='.' or decimal=','."

_PLAIN_SIGNS = str.maketrans(SIGNS)
_NUMERAL = (
    "[-+]?(?:(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[ '{group}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
    "|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?|(?i:nan|inf|infinity))"
)
#: A number under each decimal mark.
NUMBER = {mark: re.compile(_NUMERAL.format(mark=mark, group=group)) for mark, group in (".,", ",.")}
_ANY_NUMBER = re.compile(
    r"[-+]?(([0-9]([0-9.,]|[ '][0-9]{3})*|[.,][0-9]+)([ed][-+]?[0-9]+)?|nan|inf|infinity)", re.I
)
_WHOLE_FLOAT = re.compile(r"[-+]?[0-9]+\.0")


def _bare(word: str) -> str:
    return (word if word.isascii() else word.translate(_PLAIN_SIGNS)).strip(" \t'")


def is_number(word: str) -> bool:
    """Whether `word` is a number, in any way of writing its marks."""
    return _ANY_NUMBER.fullmatch(_bare(word)) is not None


def is_missing(word: str) -> bool:
    """Whether `word` says that there is no value."""
    return _bare(word).lower() in MISSING


def to_number(word: str, decimal: str) -> float | None:
    """The value of a word: NaN if it is missing, and None if it is no number."""
    word = _bare(word)
    if NUMBER[decimal].fullmatch(word):
        word = word.replace(",", "") if decimal == "." else word.replace(".", "").replace(",", ".")
        try:
            return float(word)
        except ValueError:
            return float(word.replace(" ", "").replace("'", "").lower().replace("d", "e"))
    if _WHOLE_FLOAT.fullmatch(word):  # Programs write 2.0 whatever the locale.
        return float(word)
    return math.nan if word.lower() in MISSING else None


def find_decimal(
    words_with: Callable[[str], Iterable[str]], separator: str | None
) -> tuple[str, str | None]:
    """The decimal mark, from the words that hold each mark; and a word that leaves it open."""
    # Semicolons go with locales in which a point groups thousands.
    usual, unusual = ",." if separator == ";" else ".,"
    if not any(map(is_number, words_with(unusual))):
        return usual, None
    undecided: dict[str, str] = {}
    for mark in ",.":
        for word in words_with(mark):
            fitting = [other for other in ".," if NUMBER[other].fullmatch(_bare(word))]
            if len(fitting) == 2:
                undecided.setdefault(mark, word)
            elif fitting and not (usual == "," in undecided and _WHOLE_FLOAT.fullmatch(word)):
                return fitting[0], None
    return usual, undecided.get(unusual)
