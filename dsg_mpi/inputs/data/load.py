"""Read files, or data in memory, into shards that all have the same columns, classes and scaling."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.data.allreduce import Allreduce, T, first, merge_notes, merge_over, single_process
from dsg_mpi.inputs.data.arrays import read_array_data
from dsg_mpi.inputs.data.dataset import Dataset, Part, Surprises, surprise_notes
from dsg_mpi.inputs.data.formats import Format, format_of
from dsg_mpi.inputs.data.holdout import held_share
from dsg_mpi.inputs.data.libsvm import read_libsvm
from dsg_mpi.inputs.data.scaling import merge_moments, moments, scale_and_add_intercept
from dsg_mpi.inputs.data.shard import DataOptions, Loaded, Schema, Shard, Source
from dsg_mpi.inputs.data.tables import read_tables
from dsg_mpi.inputs.data.targets import choose_classes, encode_targets
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.stream import within_memory

_Found: TypeAlias = tuple[dict[str, str], Path, int]  # an example of each family, the first source, and the count

_READERS = {"table": read_tables, "libsvm": read_libsvm, "arrays": read_array_data}
_TABLE_OPTIONS = ("label", "drop", "categorical", "sheet")
_FILE_OPTIONS = ("separator", "decimal", "encoding", "header", "sheet")


def load(sources: Sequence[Source], options: DataOptions, allreduce: Allreduce = single_process) -> Loaded:
    """Read one shard from each source.

    Several processes may call this together, each with its own sources and an `allreduce` that joins
    them. They pass each other only summaries, and get the shards that one process would get from
    all the sources. Every InputError is raised through `allreduce`, and so by all of them.
    """
    sources = [Path(source) if memory.is_file(source) else source for source in sources]
    in_allreduce = False

    def guarded(work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        nonlocal in_allreduce
        in_allreduce = True
        result = allreduce(within_memory(memory.name_of(sources[0]))(work), merge)
        in_allreduce = False
        return result

    try:
        return _load(sources, options, guarded)
    except InputError as error:
        if not in_allreduce:  # The error follows from merged summaries, so every process has raised it.
            allreduce(partial(_raise, error), first)
        raise


def _raise(error: InputError) -> None:
    raise error


def _load(sources: list[Source], options: DataOptions, allreduce: Allreduce) -> Loaded:
    family, source = _common_family(sources, options, allreduce)
    data = _READERS[family](sources, options, source, allreduce)
    schema = data.schema
    schema.task = options.task
    choose_classes(data, source, allreduce)
    schema.rows = merge_over(allreduce, data.parts, lambda part: part.features.shape[0], int.__add__)
    schema.intercept = family == "table" if options.intercept is None else options.intercept
    schema.width += schema.intercept
    scaled = "not scaled" if schema.scale is None else f"pixels divided by {schema.scale[0]:g}"
    if family == "table" if options.standardize is None else options.standardize:
        _choose_scaling(schema, data, source, allreduce)
        scaled = "scaled, not centred" if schema.centre is None else "standardized"
    summary = f"{counted(schema.rows, 'row')} and {counted(len(schema.feature_names), 'feature')} from {source}"
    schema.notes.insert(0, f"read {summary}; {scaled}; {'with an' if schema.intercept else 'no'} intercept")

    shards: list[Shard] = []
    merge_over(allreduce, data.parts, lambda part: shards.append(_shard(part, schema, Counter())), first)
    test = _test_rows(data, options, source, allreduce)
    return Loaded(shards, schema, test, [part.features.shape[0] for part in data.held])


def _shard(part: Part, schema: Schema, surprises: Surprises) -> Shard:
    part.features = scale_and_add_intercept(part.features, schema)
    return Shard(part.features, encode_targets(schema, part.labels, surprises))


def _test_rows(data: Dataset, options: DataOptions, source: str, allreduce: Allreduce) -> Shard | None:
    """Return this process's test rows. Every process must call this, even one that has no test source."""
    schema, share = data.schema, held_share(options)
    test: Shard | None = None

    def read() -> tuple[int, Surprises, list[str]]:
        nonlocal test
        notes: list[str] = []
        if share:
            test = _joined([_shard(part, schema, data.surprises) for part in data.held], data.parts[0])
        elif options.test is not None:
            test = _test_source(schema, options, notes)
        return 0 if test is None else len(test.targets), data.surprises, notes

    count, surprises, notes = allreduce(read, lambda a, b: (a[0] + b[0], a[1] + b[1], merge_notes(a[2], b[2])))
    if share and not count:
        raise InputError(f"--test {share:g} holds out no row of {source}. Give a larger share, or more rows.")
    if count:
        schema.notes.append(f"{counted(count, 'test row')}, {'held out at random' if share else 'given apart'}")
    schema.notes += notes + surprise_notes("test rows", surprises)
    return test


def _test_source(schema: Schema, options: DataOptions, notes: list[str]) -> Shard:
    """Read and encode the rows that --test names, leaving out those with no label."""
    from dsg_mpi.inputs.data.encode import encode

    features, targets, found = encode(schema, options.test, options)
    if targets is None or np.isnan(targets).all():
        raise InputError(
            f"{memory.name_of(options.test)} has no labels to test against. Give them as {quoted(schema.label)}."
        )
    notes += found
    return Shard(features[~np.isnan(targets)], targets[~np.isnan(targets)])


def _joined(shards: list[Shard], like: Part) -> Shard:
    """Stack shards into one. There may be none, so `like` gives the width and says whether they are sparse."""
    blocks = [like.features[:0], *(shard.features for shard in shards)]
    targets = np.concatenate([np.zeros(0), *(shard.targets for shard in shards)])
    if isinstance(like.features, np.ndarray):
        return Shard(np.vstack(blocks), targets)
    from scipy import sparse

    return Shard(sparse.vstack(blocks, format="csr"), targets)


def _common_family(sources: list[Source], options: DataOptions, allreduce: Allreduce) -> tuple[str, str]:
    """Return the family of the sources' formats, and a name for them all in messages."""

    def identify(source: Source) -> _Found:
        format, path = format_of(source, options), memory.name_of(source)
        _check_options(source, format, options)
        return {format.family: f"{path} is {format.name}"}, path, 1

    def merge(a: _Found, b: _Found) -> _Found:
        return a[0] | {family: text for family, text in b[0].items() if family not in a[0]}, a[1], a[2] + b[2]

    examples, path, count = merge_over(allreduce, sources, identify, merge)
    one, *others = examples.values()
    if others:
        raise InputError(f"{one}, but {others[0]}, or empty. Save all nodes' data in the same way.")
    more = counted(count - 1, "more file") if memory.is_file(sources[0]) else f"{count - 1:,} more"
    return next(iter(examples)), str(path) if count == 1 else f"{path} and {more}"


def _check_options(source: Source, format: Format, options: DataOptions) -> None:
    """Refuse options that do not apply to this kind of source."""
    held_share(options)
    path = memory.name_of(source)
    for name in _TABLE_OPTIONS:
        if format.family != "table" and getattr(options, name):
            raise InputError(f"{path} is {format.name}, and --{name} is for tables only. Leave it out.")
    for name in _FILE_OPTIONS:
        if not memory.is_file(source) and getattr(options, name) is not None:
            raise InputError(f"--{name} says how to read a file, and this data is in memory. Leave it out.")
    if memory.is_pair(source) and options.label is not None:
        raise InputError("the labels of a pair (X, y) are y. Leave out --label, or give one data frame.")


def _choose_scaling(schema: Schema, data: Dataset, source: str, allreduce: Allreduce) -> None:
    """Put the mean and standard deviation of all nodes' rows into the schema."""
    total = merge_over(allreduce, data.parts, lambda part: moments(part.features), merge_moments)
    overflowed = ~np.isfinite(total.squares)
    if overflowed.any():
        column = int(overflowed.argmax())
        raise InputError(
            f"{source}: the values of {quoted(schema.feature_names[column])} are too large to square. "
            "Correct them, or write them in larger units."
        )
    schema.scale = total.deviation()
    schema.centre = total.mean if isinstance(data.parts[0].features, np.ndarray) else None
