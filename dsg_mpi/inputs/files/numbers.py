"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
import unicodedata
from typing import Literal, TypeAlias

Mark: TypeAlias = Literal[".", ","]


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{whole})(?:[{mark}]\d+)?|[{mark}]\d+"
    return re.compile(rf"(?P<sign>[+-]?)(?P<digits>{digits})(?P<exponent>[eE][+-]?\d+)?(?P<percent> ?%)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_DIGIT = re.compile(r"\d")


def parse_number(cell: str, mark: Mark = ".") -> float | None:
    """Return the value of a cell, or None if it is not a number. 'inf' and 'nan' are numbers here.

    >>> parse_number("1.234,5", ","), parse_number("(12)"), parse_number("50%"), parse_number("1,5")
    (1234.5, -12.0, 0.5, None)
    """
    # float() is the fast path, but it reads "1_0" as 10.
    if "_" not in cell and (mark == "." or not ("." in cell or cell.endswith(","))):
        try:
            return float(cell if mark == "." else cell.replace(",", "."))
        except ValueError:
            pass
    if not _DIGIT.search(cell):
        return None
    if not cell.isascii():
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None  # Normalizing would turn 10² into 102.
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):  # Accountants write -12 as (12).
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    number = _NUMBER[mark].fullmatch(cell)
    if number is None:
        return None
    digits = number["digits"].translate(_WITHOUT_GROUPS[mark])
    value = float(number["sign"] + digits + (number["exponent"] or ""))
    return value / 100 if number["percent"] else value


def number_text(value: float) -> str:
    """Return the shortest text that reads back as this number, with no decimals if it is whole."""
    return repr(value + 0.0).removesuffix(".0")


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def parse_integer(cell: str) -> int | None:
    """Return the value of a cell that holds a whole number, also as 3.0 or 3e+00."""
    if cell.isdecimal() and len(cell) < 100:
        return int(cell)
    if re.fullmatch(r"[+-]?\d{1,15}(\.0*|(\.\d+)?[eE][+-]\d\d)?", cell) and float(cell).is_integer():
        return int(float(cell))
    return None


def marks_that_fit(cell: str) -> str:
    """Return the decimal marks with which a cell is a number, or '' if the mark makes no difference."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    if point == comma or not ("." in cell or "," in cell):
        return ""
    return ("." if point is not None else "") + ("," if comma is not None else "")
