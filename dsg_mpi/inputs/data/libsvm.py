"""LIBSVM files: on each line a label, then index:value pairs."""

import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.allreduce import Summaries
from dsg_mpi.inputs.data.dataset import Dataset, Part
from dsg_mpi.inputs.data.holdout import hold_out
from dsg_mpi.inputs.data.shard import DataOptions, NumberedNames, Schema
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.text import plain_spaces, text_blocks

_IGNORED = re.compile(r"#.*|qid:\d+(?!\S)")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_PAIR = re.compile(r"(qid|[+-]?[0-9]+):[^:]*")
_ALPHABET = b"0123456789+-.eE: \t\n"
_MAX_DIGITS = 18


def is_libsvm(path: Path, encoding: str | None) -> bool:
    """Return whether the file starts like LIBSVM. A file of labels alone does, as rows with no features."""
    start = next(text_blocks(path, encoding), "")[:100_000]
    rows = [words for line in start.split("\n")[:200] if (words := line.partition("#")[0].split())]
    rest = [word for words in rows for word in words[1:]]
    if not rest:
        return bool(rows) and all(_NUMBER.fullmatch(words[0]) for words in rows)
    # A table of timestamps has colons too, but its lines do not start with a lone number.
    labelled = [words for words in rows if not re.search(r"[;/]|\d-\d|,.*-", words[0])]
    pairs = sum(bool(_PAIR.fullmatch(word)) for words in labelled for word in words[1:])
    return 2 * pairs > len(rest)


def read_libsvm(paths: list[Path], options: DataOptions, source: str, summaries: Summaries) -> Dataset:
    """Read files whose indices count from 1, or from 0 if any of them uses index 0."""
    files: list[_File] = []

    def index_range(path: Path) -> tuple[int, int]:
        files.append(_read(path, options))
        indices = files[-1].indices
        return int(indices.min(initial=1)), int(indices.max(initial=-1))

    base, highest = summaries.merge(paths, index_range, lambda a, b: (min(a[0], b[0]), max(a[1], b[1])))
    if highest < 0:
        raise InputError(f"{source} holds labels but no features. Write rows such as: +1 3:0.5 7:1")
    parts = [Part(file.path, file.matrix(base, highest + 1 - base), file.labels) for file in files]
    notes = [f"LIBSVM format, with indices {base} to {highest:,}"]
    names = NumberedNames(range(base, highest + 1))
    data = Dataset(parts, Schema(0, names, len(names), notes=notes, family="libsvm"), "the label")
    summaries.each(parts, lambda part: hold_out(data, part, options))
    return data


def read_new_libsvm(path: Path, options: DataOptions, schema: Schema, notes: list[str]) -> Part:
    """Read new rows for a trained model. If it was trained on LIBSVM too, indices start where they did then."""
    file = _read(path, options)
    if schema.family != "libsvm" and not len(file.indices):
        raise InputError(f"{path} holds one number a line, which could be labels or a feature. Put a header above it.")
    names, lowest = schema.feature_names, int(file.indices.min(initial=1))
    base = names.numbers.start if schema.family == "libsvm" and isinstance(names, NumberedNames) else lowest
    if lowest < base:
        raise InputError(f"{path} has index 0, but the training data counts from 1. Number both in the same way.")
    features = file.matrix(base, max(len(names), int(file.indices.max(initial=0)) + 1 - base))
    if beyond := int(np.count_nonzero(features.indices >= len(names))):
        notes.append(f"{path}: ignored {counted(beyond, 'value')} of features past the training data's last")
        features = features[:, : len(names)]
    return Part(path, features, file.labels)


@dataclass
class _File:
    path: Path
    labels: Floats
    counts: Ints  # of pairs in each row
    indices: Any  # int32, as written in the file
    values: Floats

    def matrix(self, base: int, width: int) -> Any:
        from scipy import sparse

        self.indices -= base
        starts = np.zeros(len(self.labels) + 1, np.int32 if len(self.values) < 2**31 else np.int64)
        np.cumsum(self.counts, out=starts[1:])
        matrix = sparse.csr_array((self.values, self.indices, starts), shape=(len(self.labels), width))
        matrix.sort_indices()
        return matrix


def _read(path: Path, options: DataOptions) -> _File:
    # These become the fields of _File. They grow in place, since joining blocks would hold the data twice.
    stores = [array(code) for code in "dqid"]
    line = 1
    for block in text_blocks(path, options.encoding):
        if "#" in block or "qid" in block:
            block = _IGNORED.sub("", block)
        block = plain_spaces(block).replace("−", "-")
        if options.decimal == ",":
            block = block.replace(",", ".")
        parsed = _parse(block.encode()) or _explain(path, line, block)
        for store, numbers in zip(stores, parsed, strict=True):
            store.frombytes(numbers.astype(store.typecode).tobytes())
        line += block.count("\n")
    if not stores[0]:
        raise InputError(f"{path} has no rows of data. Check that it was saved or copied in full.")
    return _File(path, *(np.frombuffer(store, store.typecode) for store in stores))


def _parse(block: bytes) -> tuple[Floats, Ints, Ints, Floats] | None:
    """Return the labels, the number of pairs per row, the indices and the values, or None if a line is faulty."""
    if block.translate(None, _ALPHABET):
        return None
    text = np.frombuffer(bytearray(b"\n" + block + b"\n"), np.uint8)
    blank = text <= ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    is_label = np.zeros(len(starts) + 1, bool)
    is_label[np.searchsorted(starts, np.flatnonzero(text == ord("\n")))] = True
    is_label = is_label[:-1]

    # Every word that is not a label must be digits, a colon and a value.
    colons, pair_starts = np.flatnonzero(text == ord(":")), starts[~is_label]
    if len(colons) != len(pair_starts) or blank[colons + 1].any():
        return None
    lengths = colons - pair_starts
    if lengths.min(initial=1) < 1 or lengths.max(initial=1) > _MAX_DIGITS:
        return None
    indices = np.zeros(len(colons), np.int64)
    for place in range(lengths.max(initial=0)):
        longer = lengths > place
        positions = colons[longer] - 1 - place
        digits = text[positions] - np.uint8(ord("0"))  # Anything but a digit wraps round to above 9.
        if digits.max() > 9:
            return None
        indices[longer] += digits.astype(np.int64) * 10**place
        text[positions] = ord(" ")
    text[colons] = ord(" ")

    try:  # With the indices blanked out, each word is one number.
        numbers = np.fromiter(map(float, text.tobytes().split()), np.float64, len(starts))
    except ValueError:
        return None
    if not np.isfinite(numbers).all() or indices.max(initial=0) > limits.MAX_DIMENSION:
        return None
    counts = np.diff(np.flatnonzero(is_label), append=len(starts)) - 1
    cells = np.cumsum(is_label)[~is_label] * (limits.MAX_DIMENSION + 1) + indices
    if (np.diff(cells) <= 0).any() and not np.diff(np.sort(cells)).all():
        return None  # Some row has the same index twice.
    return numbers[is_label], counts, indices, numbers[~is_label]


def _explain(path: Path, first_line: int, block: str) -> NoReturn:
    """Go through a faulty block word by word, to name the line and the cause."""
    for number, line in enumerate(block.split("\n"), first_line):
        seen: set[int] = set()
        for position, word in enumerate(re.findall(r"[^ \t]+", line)):
            if fault := _pair_fault(word, seen) if position else _number_fault("the label", word):
                raise InputError(f"{path}, line {number}: {fault}")
    raise InputError(f"{path}, after line {first_line}: not LIBSVM data. Write rows such as: +1 3:0.5 7:1")


def _pair_fault(word: str, seen: set[int]) -> str | None:
    index, colon, value = word.partition(":")
    if not (colon and index.isascii() and index.isdigit()):
        return f"{quoted(word)} is not an index:value pair. Write each feature as in 3:0.5."
    if len(index) > _MAX_DIGITS or int(index) > limits.MAX_DIMENSION:
        return (
            f"feature index {quoted(index)} is past the limit of {limits.MAX_DIMENSION:,}. "
            "Number the features from 1 without large gaps."
        )
    if int(index) in seen:
        return f"feature {index} is given twice. Keep one of the two."
    seen.add(int(index))
    return _number_fault(f"the value of feature {index}", value)


def _number_fault(subject: str, word: str) -> str | None:
    if _NUMBER.fullmatch(word) and math.isfinite(float(word)):
        return None
    if "," in word:
        cure = "Separate words with spaces, give a row one label, and pass --decimal , for decimal commas."
    else:
        cure = "Correct the line, or put # before it. A row looks like: +1 3:0.5 7:1"
    return f"{subject}, {quoted(word)}, is not a finite number. {cure}"
