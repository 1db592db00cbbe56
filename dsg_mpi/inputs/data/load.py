"""Read files, or data in memory, into shards that all have the same columns, classes and scaling."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.data.allreduce import Allreduce, Summaries, T, single_process
from dsg_mpi.inputs.data.arrays import read_array_data
from dsg_mpi.inputs.data.dataset import Dataset, Part, Surprises, surprise_notes
from dsg_mpi.inputs.data.formats import Format, format_of
from dsg_mpi.inputs.data.holdout import held_share
from dsg_mpi.inputs.data.libsvm import read_libsvm
from dsg_mpi.inputs.data.scaling import merge_moments, moments, scale_and_add_intercept
from dsg_mpi.inputs.data.shard import DataOptions, Loaded, Schema, Shard, SiteRows, Source
from dsg_mpi.inputs.data.tables import read_tables
from dsg_mpi.inputs.data.targets import choose_classes, encode_targets
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.stream import within_memory

_READERS = {"table": read_tables, "libsvm": read_libsvm, "arrays": read_array_data}
_TABLE_OPTIONS = ("label", "drop", "categorical", "sheet")
_FILE_OPTIONS = ("separator", "decimal", "encoding", "header", "sheet")


def load(
    sources: Sequence[Source], options: DataOptions, allreduce: Allreduce = single_process, start: int = 0
) -> Loaded:
    """Read one shard from each source.

    Several processes may call this together, each with its own files and an `allreduce` that joins them. `start` is
    then the number of this process's first file. They pass each other only summaries, and get the shards that one
    process would get from all the files. Every InputError is raised through `allreduce`, and so by all of them.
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
        return _load(sources, options, Summaries(guarded, start))
    except InputError as error:
        if not in_allreduce:  # The error follows from merged summaries, so every process has raised it.
            allreduce(partial(_raise, error), lambda a, b: None)
        raise


def _raise(error: InputError) -> None:
    raise error


def _load(sources: list[Source], options: DataOptions, summaries: Summaries) -> Loaded:
    family, source, count = _common_family(sources, options, summaries)
    # Files are read in the same way on both engines, so they are kept apart even when one process has them all.
    summaries = replace(summaries, apart=count > 1 and all(map(memory.is_file, sources)))
    data = _READERS[family](sources, options, source, summaries)
    schema = data.schema
    schema.task = options.task
    choose_classes(data, source, options, summaries)
    schema.rows = summaries.merge(data.parts, lambda part: part.features.shape[0], int.__add__)
    schema.intercept = family == "table" if options.intercept is None else options.intercept
    schema.width += schema.intercept
    scaled = "not scaled" if schema.scale is None else f"pixels divided by {schema.scale[0]:g}"
    if family == "table" if options.standardize is None else options.standardize:
        _choose_scaling(schema, data, source, summaries)
        scaled = "scaled, not centred" if schema.centre is None else "standardized"
    summary = f"{counted(schema.rows, 'row')} and {counted(len(schema.feature_names), 'feature')} from {source}"
    schema.notes.insert(0, f"read {summary}; {scaled}; {'with an' if schema.intercept else 'no'} intercept")

    shards: list[Shard] = []
    summaries.each(data.parts, lambda part: shards.append(_shard(part, schema, Counter())))
    test = _test_rows(data, options, source, summaries)
    return Loaded(shards, schema, test, [part.features.shape[0] for part in data.held], data.warnings)


def _shard(part: Part, schema: Schema, surprises: Surprises) -> Shard:
    part.features = scale_and_add_intercept(part.features, schema)
    return Shard(part.features, encode_targets(schema, part.labels, surprises))


def _test_rows(data: Dataset, options: DataOptions, source: str, summaries: Summaries) -> Shard | None:
    """Return this process's test rows. Every process must call this, even one that has no test source."""
    schema, share = data.schema, held_share(options)
    test: Shard | None = None
    notes: list[str] = []

    def read() -> tuple[int, Surprises]:
        nonlocal test
        if share:
            test = _joined([_shard(part, schema, data.surprises) for part in data.held], data.parts[0])
        elif options.test is not None:
            test = _test_source(schema, options, notes)
        return 0 if test is None else len(test.targets), data.surprises

    count, merged = summaries.allreduce(read, lambda a, b: (a[0] + b[0], a[1] + b[1]))
    # Columns with equal counts are listed in the table's order, whichever way the counts were merged.
    position = {column.name: index for index, column in enumerate(schema.columns)}
    surprises = Counter({key: merged[key] for key in sorted(merged, key=lambda key: position.get(key[1], -1))})
    if summaries.apart:
        notes = summaries.notes([notes], list)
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


def _common_family(sources: list[Source], options: DataOptions, summaries: Summaries) -> tuple[str, str, int]:
    """Return the family of the sources' formats, a name for them all in messages, and their number."""

    def identify(source: Source) -> dict[str, tuple[Path, str]]:
        format = format_of(source, options)
        _check_options(source.origin if isinstance(source, SiteRows) else source, format, options)
        return {format.family: (memory.name_of(source), format.name)}

    examples = summaries.earliest(sources, identify)
    (path, format), *others = examples.values()
    if others:
        raise InputError(
            f"{path} is {format}, but {others[0][0]} is {others[0][1]}, or empty. Save all nodes' data in the same way."
        )
    count = summaries.allreduce(lambda: len(sources), int.__add__)
    more = counted(count - 1, "more file") if memory.is_file(sources[0]) else f"{count - 1:,} more"
    return next(iter(examples)), str(path) if count == 1 else f"{path} and {more}", count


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


def _choose_scaling(schema: Schema, data: Dataset, source: str, summaries: Summaries) -> None:
    """Put the mean and standard deviation of all nodes' rows into the schema."""
    total = summaries.merge(data.parts, lambda part: moments(part.features), merge_moments)
    overflowed = ~np.isfinite(total.squares)
    if overflowed.any():
        column = int(overflowed.argmax())
        raise InputError(
            f"{source}: the values of {quoted(schema.feature_names[column])} are too large to square. "
            "Correct them, or write them in larger units."
        )
    schema.scale = total.deviation()
    schema.centre = total.mean if isinstance(data.parts[0].features, np.ndarray) else None
