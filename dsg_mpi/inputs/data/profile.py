"""What a column holds, and so whether it is read as numbers, as categories or not at all."""

import math
import re
from dataclasses import dataclass, field, replace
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
# If the files' categories could come to more than MAX_CATEGORIES, no one file may have more than this.
MAX_CATEGORIES_PER_FILE = 30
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
    CONSTANT_PER_FILE = auto()
    FREE_TEXT = auto()
    NEARLY_EMPTY = auto()


class CellElsewhere(Exception):
    """An error would quote a cell that another process has. That process raises the error."""


def quotable(example: Example | int) -> Example:
    """Return a profile's example, or raise CellElsewhere if this process has only the number of its source."""
    if isinstance(example, int):
        raise CellElsewhere
    return example


@dataclass
class Profile:
    """Counts of a column's cells."""

    rows: int
    blanks: int  # cells that are missing in a column of any kind
    numbers: int
    fractions: bool  # whether some number in the first rows is not whole
    words: int
    quantities: int  # words such as "12 kg" and "$5"
    # The first different texts, "-" and "none" among them. They may be people's names, so `withheld` removes them.
    vocabulary: set[str] = field(default_factory=set)
    # Without the texts, the number of different ones in several files is known only to lie between these two.
    fewest_texts: int = 0  # the largest of the files' counts
    most_texts: int = 0  # the sum of the files' counts
    first_word: Example | int | None = None  # the cell, or the number of the source that has it
    first_infinity: Example | int | None = None

    def withheld(self, source: int) -> "Profile":
        """Return only the counts and flags, which may leave the node. `source` is the number of this source."""
        word, infinity = (None if cell is None else source for cell in (self.first_word, self.first_infinity))
        return replace(self, vocabulary=set(), first_word=word, first_infinity=infinity)

    def merge(self, other: "Profile") -> "Profile":
        """Return the profile of both sources. Either both are withheld, or `other` is the later one."""
        vocabulary = set(sorted(self.vocabulary | other.vocabulary)[: MAX_CATEGORIES + 1])
        return Profile(
            self.rows + other.rows,
            self.blanks + other.blanks,
            self.numbers + other.numbers,
            self.fractions or other.fractions,
            self.words + other.words,
            self.quantities + other.quantities,
            vocabulary,
            len(vocabulary) or max(self.fewest_texts, other.fewest_texts),
            len(vocabulary) or self.most_texts + other.most_texts,
            _earlier(self.first_word, other.first_word),
            _earlier(self.first_infinity, other.first_infinity),
        )

    @property
    def numeric(self) -> bool:
        return self.numbers > 0 and self.words == 0


def _earlier(one: Example | int | None, other: Example | int | None) -> Example | int | None:
    if isinstance(one, int) and isinstance(other, int):
        return min(one, other)
    return other if one is None else one


def profile_column(table: Table, column: int, values: Floats) -> Profile:
    """Count a column's cells, given its numbers."""
    others = np.isnan(values)
    start = values[:_SAMPLE_ROWS]
    numbers = len(values) - int(np.count_nonzero(others))
    profile = Profile(len(values), 0, numbers, bool((np.floor(start) < start).any()), 0, 0)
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
            profile.vocabulary.add(word)
        if word not in MISSING_NUMBER or literal:
            profile.words += count
            profile.quantities += count if _QUANTITY.fullmatch(cell) else 0
            if profile.first_word is None:
                profile.first_word = Example(table.place(np.flatnonzero(others)[np.argmax(texts.codes == code)]), cell)
    profile.fewest_texts = profile.most_texts = len(profile.vocabulary)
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
    """Decide how to read a column. One that could be numbers or categories is an error, unless `categorical`.

    This uses only counts and flags. Where those leave it open whether texts are categories, the column is left out.
    """
    fewest, most = profile.fewest_texts, profile.most_texts
    if profile.numbers + profile.words == 0 and fewest < 2:
        return Kind.EMPTY
    if profile.numeric:
        if profile.first_infinity is not None:
            place, cell = quotable(profile.first_infinity)
            raise InputError(
                f"{place}: {quoted(cell)} in column {quoted(name)} is not finite. "
                "Correct it, or leave the cell empty to mark it as missing."
            )
        return Kind.NUMBERS
    if categorical:
        return Kind.TEXT
    seldom_repeated = most > max(_FEW, math.ceil(profile.words / 2))
    varied = seldom_repeated or (most > MAX_CATEGORIES and fewest > MAX_CATEGORIES_PER_FILE)
    has_units = 2 * profile.quantities > profile.words
    if varied and not has_units and not profile.fractions and 10 * profile.words >= profile.numbers:
        return Kind.FREE_TEXT  # These are identifiers, even if some are only digits.
    mostly_numbers = 4 * profile.numbers >= profile.words or (profile.numbers and fewest == 1)
    measurements = has_units and (fewest > _FEW or most >= profile.words)
    if profile.first_word is not None and (mostly_numbers or measurements):
        place, cell = quotable(profile.first_word)
        subject = f"{place}: {quoted(cell)} in column {quoted(name)} is not a number"
        cure = "or name the column with --categorical to read it as categories, or with --drop to ignore it."
        if mostly_numbers:
            raise InputError(
                f"{subject}, though the column holds {counted(profile.numbers, 'number')}. "
                f"Correct or empty the cell, {cure}"
            )
        raise InputError(f"{subject}. Remove units and signs from the cells, check --decimal, {cure}")
    if fewest == 1 < most:
        return Kind.CONSTANT_PER_FILE
    if varied:
        return Kind.FREE_TEXT
    return Kind.TEXT if fewest > 1 else Kind.CONSTANT
