"""Tables as features: picks the columns, deals with missing cells and encodes categories.

When nodes read their own files, the columns are chosen from counts and flags alone. Values are exchanged only after
that, and only for the columns that were chosen. docs/sites.md lists every summary, and must be kept true.
"""

import operator
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_CLASSES
from dsg_mpi.inputs.data.allreduce import Summaries
from dsg_mpi.inputs.data.codes import spellings_of
from dsg_mpi.inputs.data.columns import Heading
from dsg_mpi.inputs.data.dataset import Dataset, Part, Surprises
from dsg_mpi.inputs.data.decimal_mark import Evidence, decide_mark, gather_evidence, shown_mark
from dsg_mpi.inputs.data.durations import UNIT_NAMES, convert_durations
from dsg_mpi.inputs.data.features import column_values, encode_features
from dsg_mpi.inputs.data.formats import open_table
from dsg_mpi.inputs.data.holdout import held_rows, held_share
from dsg_mpi.inputs.data.levels import (
    MAX_LEVELS,
    MISSING_LEVEL,
    Levels,
    Tally,
    Values,
    merge_tallies,
    missing_rows,
    select,
    tally,
)
from dsg_mpi.inputs.data.profile import (
    MAX_CATEGORIES,
    CellElsewhere,
    Kind,
    Profile,
    decide_kind,
    is_nearly_empty,
    profile_column,
    quotable,
)
from dsg_mpi.inputs.data.shard import DataOptions, Matching, Schema, Source, SourceColumn
from dsg_mpi.inputs.data.targets import FEW_CLASSES
from dsg_mpi.inputs.files.column import ValueType
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.table import Table

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|index)|.*[a-z]I[dD]")
_WHY_UNUSED = {
    Kind.EMPTY: "it is empty",
    Kind.CONSTANT: "it holds only one text",
    Kind.CONSTANT_PER_FILE: "each file has only one text in it, which may be a name; --categorical keeps it",
    Kind.FREE_TEXT: "so many different values look like names, dates or free text; --categorical keeps it",
    Kind.NEARLY_EMPTY: "most of its cells are missing, which would cost those rows; --missing mean keeps it",
}


@dataclass
class _File:
    """One table, and what each pass has worked out from it."""

    table: Table
    evidence: Evidence = field(default_factory=dict)
    profiles: dict[int, Profile] = field(default_factory=dict)
    numbers: dict[int, Floats] = field(default_factory=dict)  # by column, with NaN for other cells
    values: dict[int, Values] = field(default_factory=dict)  # these take the place of the cells and numbers
    kept: Bools = field(default_factory=lambda: np.zeros(0, bool))  # the rows to train on
    held: Bools = field(default_factory=lambda: np.zeros(0, bool))  # and to test on


@dataclass
class _Plan:
    """How the columns are used. Every process arrives at the same plan."""

    source: str
    names: list[str]
    categorical: set[int]
    named: set[int]  # the columns that --categorical names, as opposed to those that the file declares
    notes: list[str]
    label: int = -1
    features: list[int] = field(default_factory=list)
    numeric: set[int] = field(default_factory=set)
    codes: set[int] = field(default_factory=set)  # numeric columns whose categories are told apart by their spelling

    def is_encoded(self, column: int) -> bool:
        return column in self.categorical or column not in self.numeric

    def matching(self, column: int) -> Matching:
        if column in self.codes:
            return "code"
        return "number" if column in self.numeric else "exact" if column in self.categorical else "loose"


@dataclass
class _RowSummary:
    """A summary of the rows that are kept."""

    kept: int
    dropped: int
    gaps: dict[int, int]  # missing cells, in all rows that are not held out
    sums: dict[int, Floats]  # the sum and the count of a column's numbers
    tallies: dict[int, Tally]

    @np.errstate(over="ignore", invalid="ignore")  # sums that overflow are refused later
    def merge(self, later: "_RowSummary") -> "_RowSummary":
        return _RowSummary(
            self.kept + later.kept,
            self.dropped + later.dropped,
            {j: count + later.gaps[j] for j, count in self.gaps.items()},
            {j: total + later.sums[j] for j, total in self.sums.items()},
            {j: merge_tallies(counts, later.tallies[j]) for j, counts in self.tallies.items()},
        )


def read_tables(sources: list[Source], options: DataOptions, source: str, summaries: Summaries) -> Dataset:
    """Read tables in passes. Each pass ends with an allreduce of a summary, from which all decide alike."""
    files: list[_File] = []

    def read(source: Source) -> list[str]:
        files.append(_File(open_table(source, options)))
        return files[-1].table.grid.notes

    notes = summaries.notes(sources, read)
    heading, types = _common_heading(files, options, summaries)
    named = {heading.find(name, "--categorical") for name in options.categorical}
    categorical = named | heading.categorical
    plan = _Plan(source, heading.names, categorical, named, list(notes))
    columns = _columns_in_use(plan, heading, options)

    def line_up(file: _File) -> set[str]:
        table = file.table
        table.columns = [table.columns[j] for j in heading.order_in(Heading.of(table))]
        if options.decimal is None:
            file.evidence = gather_evidence(table, [j for j in columns if j not in categorical])
        # Other nodes need to know which marks occur, but not the cells that show it.
        return set(file.evidence)

    evidence = summaries.merge(files, line_up, operator.or_)

    def units_of(file: _File) -> dict[int, str]:
        return {j: unit for j in columns if (unit := file.table.columns[j].unit)}

    units = summaries.earliest(files, units_of)
    plan.notes += [f"the durations in {quoted(plan.names[j])} are in {UNIT_NAMES[units[j]]}" for j in sorted(units)]

    def parse(file: _File) -> list[str]:
        found: list[str] = []
        for j, unit in units.items():
            convert_durations(file.table, j, plan.names[j], unit, found)
        mark = options.decimal or decide_mark(file.evidence, evidence, found)
        file.numbers = {j: file.table.columns[j].numbers(mark) for j in columns}
        return found

    plan.notes += summaries.notes(files, parse)
    profiles = _common_profiles(files, columns, summaries)

    def choose() -> None:
        with suppress(CellElsewhere):
            _choose_columns(plan, profiles, options)

    summaries.allreduce(choose, lambda a, b: None)
    if summaries.apart and options.task != "regression" and plan.label not in plan.named:
        _require_few_classes(files, plan, options, summaries)
    _find_codes(files, plan, profiles[plan.label], options, summaries)
    summary = summaries.merge(files, lambda file: _summarize_rows(file, plan, options), _RowSummary.merge)
    schema = _choose_encoding(plan, summary, options, apart=summaries.apart)
    schema.heading, schema.has_header, schema.decimal = heading.names, heading.has_header, shown_mark(evidence)
    schema.label, schema.label_type = plan.names[plan.label], types[plan.label]
    schema.duration_units = {plan.names[j]: unit for j, unit in units.items()}
    schema.chosen_from_counts = summaries.apart
    schema.label_matching = plan.matching(plan.label)
    data = Dataset([], schema, f"the label {quoted(schema.label)}")
    summaries.each(files, lambda file: _encode(file, plan, data, options))
    return data


def _common_heading(
    files: list[_File], options: DataOptions, summaries: Summaries
) -> tuple[Heading, list[ValueType | None]]:
    """Return the first table's heading and column types. Its names are sent only once they are known not to be data."""
    paths = summaries.earliest(files, lambda file: {file.table.has_header: file.table.grid.path})
    if len(paths) > 1:
        raise InputError(
            f"{paths[True]} and {paths[False]} have different columns: only the first seems to have a header. "
            "Give a header in all files or in none, or pass --header or --no-header."
        )

    def describe(file: _File) -> tuple[Heading, list[ValueType | None]]:
        table = file.table
        unproven = summaries.apart and table.header_guessed and options.label not in table.names
        # A row of data shares its class with some later row, so a row that shares nothing is a header.
        pairs = zip(table.names, table.columns, strict=True)
        if unproven and any(name and name in column.texts().values for name, column in pairs):
            raise InputError(
                f"{table.grid.path}: cannot tell whether its first row holds column names or data, and names are "
                "sent to the other nodes. Pass --header or --no-header."
            )
        return Heading.of(table), [column.stored_as for column in table.columns]

    return summaries.of_first(files, describe)


def _common_profiles(files: list[_File], columns: list[int], summaries: Summaries) -> dict[int, Profile]:
    """Return each column's profile over all files. A cell to quote is there only in the process that read it."""
    numbered = dict(enumerate(files, summaries.start))

    def profile(number: int) -> dict[int, Profile]:
        file = numbered[number]
        file.profiles = {j: profile_column(file.table, j, file.numbers[j]) for j in columns}
        return {j: own.withheld(number) for j, own in file.profiles.items()} if summaries.apart else file.profiles

    merged = summaries.merge(numbered, profile, lambda a, b: {j: a[j].merge(b[j]) for j in columns})

    def with_own_cells(j: int, total: Profile) -> Profile:
        word, infinity = total.first_word, total.first_infinity
        if isinstance(word, int) and word in numbered:
            word = numbered[word].profiles[j].first_word
        if isinstance(infinity, int) and infinity in numbered:
            infinity = numbered[infinity].profiles[j].first_infinity
        return replace(total, first_word=word, first_infinity=infinity)

    return {j: with_own_cells(j, total) for j, total in merged.items()}


def _require_few_classes(files: list[_File], plan: _Plan, options: DataOptions, summaries: Summaries) -> None:
    """Refuse, from counts alone, a label that looks like names or measurements, so that its values are never sent."""

    def count(file: _File) -> tuple[int, int, int]:
        numbers = file.numbers[plan.label]
        words = file.table.columns[plan.label].texts(np.isnan(numbers))
        different = len(np.unique(numbers[~np.isnan(numbers)])) + len(words.values)
        return different, different, len(numbers)

    largest, total, rows = summaries.merge(files, count, lambda a, b: (max(a[0], b[0]), a[1] + b[1], a[2] + b[2]))
    needs_two = options.task == "binary" and not options.positive
    too_many = largest > MAX_CLASSES + 1 or (largest > FEW_CLASSES and (needs_two or 2 * largest > rows))
    hardly_repeated = largest > 5 and total > FEW_CLASSES and 10 * total > 9 * rows
    if too_many or hardly_repeated:
        raise InputError(
            f"{plan.source}: the label {quoted(plan.names[plan.label])} has {largest:,} different values in one file, "
            "too many to be classes. Use --problem ridge for a measured quantity, or pick another column with --label. "
            "If they are classes, name the column with --categorical."
        )


def _columns_in_use(plan: _Plan, heading: Heading, options: DataOptions) -> list[int]:
    """Return the columns that are not dropped, and note the label column in the plan if --label names it."""
    dropped = {heading.find(name, "--drop") for name in options.drop}
    if options.label is not None:
        plan.label = heading.find(options.label, "--label")
        if plan.label in dropped:
            raise InputError(f"{quoted(plan.names[plan.label])} is named by both --label and --drop. Keep one.")
    if not heading.has_header:
        plan.notes.append("no header: the first row is data (--header reads it as names)")
    if dropped:
        plan.notes.append(f"left out {listed(quoted(plan.names[j]) for j in sorted(dropped))}, as asked")
    if heading.has_index and 0 not in {plan.label, *plan.categorical, *dropped}:
        plan.notes.append("left out the first column: without a name, it is taken for row labels")
        dropped.add(0)
    if options.split_by is not None:
        site = heading.find(options.split_by, "--split-by")
        if site not in {plan.label, *plan.named, *dropped}:
            plan.notes.append(f"left out {quoted(plan.names[site])}: it names the sites; --categorical keeps it")
            dropped.add(site)
    return [j for j in range(len(plan.names)) if j not in dropped]


def _choose_columns(plan: _Plan, profiles: dict[int, Profile], options: DataOptions) -> None:
    """Choose the label and the features from the columns' profiles, and put them in the plan."""
    plan.numeric = {j for j, profile in profiles.items() if profile.numeric}
    filled = [j for j, profile in profiles.items() if profile.numbers or profile.most_texts]
    if options.label is None and filled:
        plan.label = filled[-1]
    if plan.label not in filled:
        raise InputError(f"{plan.source}: there are no labels. Name a column that holds some with --label.")
    name, profile = plan.names[plan.label], profiles[plan.label]
    if options.task == "regression" and not profile.numeric:
        place, cell = (plan.source, "-") if profile.first_word is None else quotable(profile.first_word)
        raise InputError(
            f"{place}: {quoted(cell)} in the label column {quoted(name)} is not a number. Correct it, pick "
            "another column with --label, or classify with --problem logistic or softmax."
        )
    decide_kind(name, profile, categorical=plan.label in plan.categorical or not profile.numbers)
    default = " (the last column; --label picks another)" if options.label is None else ""
    plan.notes.append(f"the label is {quoted(name)}{default}")

    others = {j: profile for j, profile in profiles.items() if j != plan.label}
    # A nearly empty column is left out only if rows with missing cells are dropped. Stray words in such a column are
    # then no error.
    costly = {j for j in others.keys() - plan.named if options.missing == "drop" and is_nearly_empty(others[j])}

    def kind_of(j: int) -> Kind:
        name, profile = plan.names[j], others[j]
        categorical = j in plan.categorical or (j in costly and profile.numbers > 0)
        # Earlier releases compared the files' texts. A run of theirs resumes with the columns that it had.
        if options.known_categories and profile.fewest_texts < profile.most_texts and not categorical:
            if name in options.known_categories:
                return Kind.TEXT
            if not profile.numeric:
                return Kind.FREE_TEXT
        return decide_kind(name, profile, categorical=categorical)

    kinds = {j: kind_of(j) for j in others}
    usable = {j for j, kind in kinds.items() if kind not in _WHY_UNUSED}
    if usable - costly:
        kinds |= dict.fromkeys(costly & usable, Kind.NEARLY_EMPTY)
    for j, kind in kinds.items():
        if kind in _WHY_UNUSED:
            plan.notes.append(f"left out {quoted(plan.names[j])}: {_WHY_UNUSED[kind]}")
            continue
        plan.features.append(j)
        if not plan.is_encoded(j) and _IDENTIFIER.fullmatch(plan.names[j]):
            plan.notes.append(f"{quoted(plan.names[j])} is used as a number; if it is an identifier, --drop it")
    if not plan.features:
        raise InputError(
            f"{plan.source} has no column to use as a feature, of {listed(map(quoted, plan.names))}. "
            "Check --drop and --categorical, and for a text file --separator."
        )


def _find_codes(files: list[_File], plan: _Plan, label: Profile, options: DataOptions, summaries: Summaries) -> None:
    """Find the categorical columns that would lose something if their cells were read as numbers."""
    columns = [j for j in plan.features if j in plan.categorical]
    # Classes such as 1.1 are more often codes than numbers, so they are looked at even without --categorical.
    if options.task != "regression" and (plan.label in plan.categorical or label.fractions):
        columns.append(plan.label)
    columns = [j for j in columns if j in plan.numeric]

    def find(file: _File) -> dict[tuple[int, str], tuple[str, ...]]:
        found = {j: spellings_of(file.table.columns[j], file.numbers[j]) for j in columns}
        codes = {(j, "codes"): () for j, own in found.items() if own.matter}
        return {(j, "example"): own.same_number for j, own in found.items() if own.same_number} | codes

    found = summaries.earliest(files, find)
    plan.codes = {j for j in columns if (j, "codes") in found and j in plan.categorical}
    for j in columns:
        if example := found.get((j, "example")):
            fate = "are kept apart" if j in plan.codes else "are one class (--categorical keeps spellings apart)"
            plan.notes.append(f"in {quoted(plan.names[j])}, {' and '.join(map(quoted, example))} {fate}")


def _summarize_rows(file: _File, plan: _Plan, options: DataOptions) -> _RowSummary:
    """Convert a file's cells to values, choose its training and held-out rows, and summarize the former."""
    for j in [*plan.features, plan.label]:
        as_levels = plan.matching(j) != "number" or (j != plan.label and j in plan.categorical)
        column, numbers = file.table.columns[j], file.numbers.pop(j)
        file.values[j] = column_values(column, numbers, plan.matching(j), column.literal) if as_levels else numbers
    file.numbers.clear()
    file.table.forget_cells()

    gaps = {j: missing_rows(values) for j, values in file.values.items()}
    file.held = held_rows(~gaps[plan.label], options)
    lost = np.any(list(gaps.values()), axis=0) if options.missing == "drop" else gaps[plan.label]
    others = ~file.held
    file.kept = others & ~lost
    counts = {j: int(np.count_nonzero(gap & others)) for j, gap in gaps.items()}
    if not file.kept.any():
        raise InputError(
            f"{file.table.grid.path}: every row has a missing cell, in {_describe_gaps(plan, counts)}. "
            "Fill in features with --missing mean, or leave a column out with --drop."
        )
    summary = _RowSummary(int(file.kept.sum()), int((others & lost).sum()), counts, {}, {})
    for j in plan.features:
        if plan.is_encoded(j):
            summary.tallies[j] = tally(select(file.values[j], file.kept))
        else:
            present = np.asarray(select(file.values[j], file.kept & ~gaps[j]))
            with np.errstate(over="ignore", invalid="ignore"):
                summary.sums[j] = np.array([present.sum(), len(present)])
    return summary


def _describe_gaps(plan: _Plan, gaps: dict[int, int]) -> str:
    worst = sorted((j for j in gaps if gaps[j]), key=lambda j: -gaps[j])
    return listed(f"{quoted(plan.names[j])} ({gaps[j]:,})" for j in worst)


def _choose_encoding(plan: _Plan, summary: _RowSummary, options: DataOptions, *, apart: bool) -> Schema:
    """Return the schema, with each column's categories and the means that fill missing cells."""
    if options.missing == "drop" and summary.dropped:
        plan.notes.append(
            f"dropped {summary.dropped:,} of {summary.dropped + summary.kept:,} rows for missing cells in "
            f"{_describe_gaps(plan, summary.gaps)}; --missing mean or --drop would keep more"
        )
    elif options.missing == "mean":
        if summary.dropped:
            plan.notes.append(f"dropped {counted(summary.dropped, 'row')} with no label")
        if filled := _describe_gaps(plan, {j: summary.gaps[j] for j in plan.features}):
            plan.notes.append(f"filled in {filled}: numbers with the mean, text with {MISSING_LEVEL!r}")

    names: list[str] = []
    columns: list[SourceColumn] = []
    fill: list[float] = []
    # The features of a column's categories add up to a constant. That repeats the intercept, or is 0 once centred.
    # With neither, the first such column keeps all its categories, and stands for the constant.
    has_constant = options.intercept is not False or options.standardize is not False
    for j in plan.features:
        name = plan.names[j]
        if j not in summary.tallies:
            total, count = summary.sums[j]
            if not np.isfinite(total):
                raise InputError(
                    f"{plan.source}: the values of {quoted(name)} are too large to add up. "
                    "Correct them, or write them in larger units."
                )
            names.append(name)
            columns.append(SourceColumn(name))
            fill.append(total / max(count, 1))
            continue
        levels = Levels(summary.tallies[j], plan.matching(j))
        # Files that are read apart can turn out to have more categories between them than any one has.
        limit = MAX_LEVELS if j in plan.categorical or apart else MAX_CATEGORIES + 1  # 1 for missing cells
        if len(levels.names) > limit or len(summary.tallies[j]) > MAX_LEVELS:
            raise InputError(
                f"{plan.source}: column {quoted(name)} has too many different values to encode. Leave it "
                f"out with --drop; --categorical allows up to {MAX_LEVELS:,}."
            )
        reference = None
        if options.reference_levels and has_constant and len(levels.names) > 1:
            reference = next(index for index, level in enumerate(levels.names) if level != MISSING_LEVEL)
        has_constant = True
        column = SourceColumn(name, levels.names, plan.matching(j), reference)
        note = f"encoded {quoted(name)} as {counted(column.width, 'feature')}: {levels.describe()}"
        if reference is not None:
            note += f"; {quoted(levels.names[reference])} is the reference level, as --l2 is 0"
        plan.notes += [note, *levels.notes(f"column {quoted(name)}")]
        encoded = [index for index in range(len(levels.names)) if index != reference]
        names += [f"{name}={levels.names[index]}" for index in encoded]
        columns.append(column)
        fill += [levels.counts[index] / summary.kept for index in encoded]
    return Schema(0, names, len(names), notes=plan.notes, fill=np.array(fill), family="table", columns=columns)


def _encode(file: _File, plan: _Plan, data: Dataset, options: DataOptions) -> None:
    """Append a file's encoded training rows and held-out rows to the data set."""

    def part(rows: Bools, surprises: Surprises) -> Part:
        values = (select(file.values[j], rows) for j in plan.features)
        features = encode_features(path, data.schema, values, int(rows.sum()), surprises)
        return Part(path, features, select(file.values[plan.label], rows))

    path = file.table.grid.path
    data.parts.append(part(file.kept, Counter()))
    if held_share(options):
        data.held.append(part(file.held, data.surprises))
    file.values.clear()
