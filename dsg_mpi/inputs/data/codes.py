"""Categories that look like numbers but are codes, such as agent 007 or section 1.10."""

import re
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.inputs.files.column import Column, NumberColumn

# These are the ways in which programs print a number: 7, +7, 7.00, 7.25 and 7.250e+00. A float holds 15 digits.
_PRINTED_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]0+|[.,]\d*[1-9]|([.,]\d+)?[eE][+-]\d+)?")


class Spellings(NamedTuple):
    """Whether the spelling of a column's numbers carries information."""

    matter: bool  # whether reading the cells as numbers would change or merge some
    same_number: tuple[str, ...]  # an example of two cells that it would merge


def spellings_of(column: Column, numbers: Floats) -> Spellings:
    """Find out whether reading a column's cells as numbers would change or merge any of them."""
    if isinstance(column, NumberColumn):
        return Spellings(False, ())
    present = ~np.isnan(numbers)
    texts = column.texts(present)
    values = np.zeros(len(texts.values))
    values[texts.codes] = numbers[present]
    first: dict[float, str] = {}
    for value, text in zip(values.tolist(), texts.values, strict=True):
        if first.setdefault(value, text) != text:
            return Spellings(True, (first[value], text))
    return Spellings(not all(map(_PRINTED_NUMBER.fullmatch, texts.values)), ())
