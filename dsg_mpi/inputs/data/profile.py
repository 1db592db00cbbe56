"""What a column holds, and so whether it is read as numbers, as categories or not at all."""

import hashlib
import math
import re
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.decimal_mark import Example
from dsg_mpi.inputs.files.column import Column
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.table import MISSING, MISSING_NUMBER, Table
from dsg_mpi.inputs.files.text import folded

MAX_CATEGORIES = 100  # A column with more categories is used only if --categorical names it.
_FEW = 5
_SAMPLE_ROWS = 2000
# This matches a number with a currency, a bound or a unit, but not a date or a time.
_QUANTITY = re.compile(
    r"[-+(<>~]? ?(?:(?:[A-Z]{0,2}[$€£¥₹] ?|[A-Z]{3} )-?)?\d+"
    r"(?:[.,' ]\d{3})*(?:[.,]\d+)?(?:\D{1,12}(?:(?<=m)[23])?)?"
)


class Kind(Enum):
    """How a column is read. Only NUMBERS and TEXT become features."""

    NUMBERS = auto()
    TEXT = auto()
    EMPTY = auto()
    CONSTANT = auto()
    FREE_TEXT = auto()
    NEARLY_EMPTY = auto()


@dataclass
class Profile:
    """Counts of a column's cells."""

    rows: int
    blanks: int  # cells that are missing in a column of any kind
    numbers: int
    fractions: bool  # whether some number in the first rows is not whole
    words: int
    quantities: int  # words such as "12 kg" and "$5"
    # Digests of the first different texts, "-" and "none" among them. The texts themselves may be
    # people's names, and need not leave the node.
    vocabulary: set[bytes]
    first_word: Example | None
    first_infinity: Example | None

    def merge(self, later: "Profile") -> "Profile":
        return Profile(
            self.rows + later.rows,
            self.blanks + later.blanks,
            self.numbers + later.numbers,
            self.fractions or later.fractions,
            self.words + later.words,
            self.quantities + later.quantities,
            set(sorted(self.vocabulary | later.vocabulary)[: MAX_CATEGORIES + 1]),
            self.first_word or later.first_word,
            self.first_infinity or later.first_infinity,
        )

    @property
    def numeric(self) -> bool:
        return self.numbers > 0 and self.words == 0


def profile_column(table: Table, column: int, values: Floats) -> Profile:
    """Count a column's cells, given its numbers."""
    others = np.isnan(values)
    start = values[:_SAMPLE_ROWS]
    numbers = len(values) - int(np.count_nonzero(others))
    profile = Profile(len(values), 0, numbers, bool((np.floor(start) < start).any()), 0, 0, set(), None, None)
    if (infinite := np.isinf(values)).any():
        texts = table.columns[column].texts(infinite)
        profile.first_infinity = Example(table.place(int(infinite.argmax())), texts.values[texts.codes[0]])
    if numbers == len(values):
        return profile
    skipped = _words_to_skip(table.columns[column])
    profile.words, others[skipped] = len(skipped), False
    texts = table.columns[column].texts(others)
    for code, (cell, count) in enumerate(zip(texts.values, texts.counts().tolist(), strict=True)):
        word = folded(cell)
        literal = cell in table.columns[column].literal
        if word in MISSING and not literal:
            profile.blanks += count
        elif len(profile.vocabulary) <= MAX_CATEGORIES:
            profile.vocabulary.add(hashlib.blake2b(word.encode(errors="replace"), digest_size=6).digest())
        if word not in MISSING_NUMBER or literal:
            profile.words += count
            profile.quantities += count if _QUANTITY.fullmatch(cell) else 0
            if profile.first_word is None:
                profile.first_word = Example(table.place(np.flatnonzero(others)[np.argmax(texts.codes == code)]), cell)
    return profile


def _words_to_skip(column: Column) -> Ints:
    """Return the rows whose words need only be counted, because earlier rows already fill the vocabulary.

    This saves time on long columns of identifiers.
    """
    sure = column.sure_words()
    if sure is None or len(rows := np.flatnonzero(sure)) <= _SAMPLE_ROWS:
        return np.zeros(0, np.int64)
    sure[rows[_SAMPLE_ROWS:]] = False
    varied = len(set(map(folded, column.texts(sure).values))) > MAX_CATEGORIES
    return rows[_SAMPLE_ROWS:] if varied else rows[:0]


def is_nearly_empty(profile: Profile) -> bool:
    """Return whether using a column would drop too many rows for their missing cells.

    Text is held to a stricter limit than numbers, because a sparse column of text is usually remarks.
    """
    if profile.numbers > 10 * profile.words:
        return 5 * profile.numbers < profile.rows
    return 2 * profile.blanks > profile.rows


def decide_kind(name: str, profile: Profile, *, categorical: bool = False) -> Kind:
    """Decide how to read a column. One that could be numbers or categories is an error, unless `categorical`."""
    different = len(profile.vocabulary)
    if profile.numbers + profile.words == 0 and different < 2:
        return Kind.EMPTY
    if profile.numeric:
        if profile.first_infinity is not None:
            place, cell = profile.first_infinity
            raise InputError(
                f"{place}: {quoted(cell)} in column {quoted(name)} is not finite. "
                "Correct it, or leave the cell empty to mark it as missing."
            )
        return Kind.NUMBERS
    if categorical:
        return Kind.TEXT
    varied = different > min(MAX_CATEGORIES, max(_FEW, math.ceil(profile.words / 2)))
    has_units = 2 * profile.quantities > profile.words
    if varied and not has_units and not profile.fractions and 10 * profile.words >= profile.numbers:
        return Kind.FREE_TEXT  # These are identifiers, even if some are only digits.
    if profile.first_word is not None:
        place, cell = profile.first_word
        subject = f"{place}: {quoted(cell)} in column {quoted(name)} is not a number"
        cure = "or name the column with --categorical to read it as categories, or with --drop to ignore it."
        if 4 * profile.numbers >= profile.words or (profile.numbers and different == 1):
            raise InputError(
                f"{subject}, though the column holds {counted(profile.numbers, 'number')}. "
                f"Correct or empty the cell, {cure}"
            )
        if has_units and different > min(_FEW, profile.words - 1):
            raise InputError(f"{subject}. Remove units and signs from the cells, check --decimal, {cure}")
    if varied:
        return Kind.FREE_TEXT
    return Kind.TEXT if different > 1 else Kind.CONSTANT
