"""Tables of results, and their text for a terminal, Markdown and HTML.

A table is a list of rows of plain text, with the header first. Each format escapes the cells, so they stay text.
"""

import html
import re
from collections.abc import Sequence
from pathlib import PurePath

from dsg_mpi.core.options.references import PYTHON, is_object
from dsg_mpi.results.changes import describe_membership
from dsg_mpi.results.records import ExperimentRecord, RunRecord, has_ended, score_name
from dsg_mpi.results.stragglers import describe_stragglers

Table = list[list[str]]


def format_number(value: float | None, pattern: str = ",.0f") -> str:
    """Return the number as text, or a dash for None."""
    return "-" if value is None else format(value, pattern)


def byte_size(count: float) -> str:
    """Return a number of bytes as text, such as "1.5 MB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def short_name(name: str) -> str:
    """Return a file's name without its folder, or a phrase such as "your graph" for a Python object."""
    return name.replace(f"{PYTHON}:", "your ") if is_object(name) else PurePath(name).name


def run_table(results: ExperimentRecord) -> Table:
    """Return the table of results, with a row for each method and only the columns that apply."""
    runs, experiment = results.runs, results.about.get("experiment", {})
    columns = {
        "method": [run.method for run in runs],
        "status": [str(run.status) for run in runs],
        "iterations": [format_number(run.iterations) for run in runs],
    }
    if "target_error" in experiment:
        columns["to target"] = [format_number(run.iterations_to_target) for run in runs]
    if any(run.epochs is not None for run in runs):
        columns["epochs"] = [format_number(run.epochs, ",.1f") for run in runs]
    columns["rounds"] = [format_number(run.rounds) for run in runs]
    kind = results.about.get("error_kind", "relative")
    error = {"absolute": "abs. error", "relative": "rel. error", None: "gradient norm"}[kind]
    columns[error] = [format_number(run.relative_error if kind else run.gradient_norm, ".1e") for run in runs]
    if "shared" in results.about:
        columns["total cost"] = [format_number(run.objective, ",.7g") for run in runs]
    if experiment.get("non_convex"):
        columns["objective"] = [format_number(run.objective, ",.5g") for run in runs]
    if any(run.violation is not None for run in runs):
        columns["violation"] = [format_number(run.violation, ".1e") for run in runs]
    if any(run.tracking for run in runs):
        for heading, key, pattern in (("tracking error", "error", ".2e"), ("regret", "regret", ".4g")):
            columns[heading] = [format_number((run.tracking or {}).get(key), pattern) for run in runs]
    columns |= score_columns(runs)
    columns["consensus"] = [format_number(run.consensus_error, ".1e") for run in runs]
    columns["last steps"] = [
        " to ".join(dict.fromkeys(format_number(step, ".2g") for step in run.step_range)) for run in runs
    ]
    columns["sent"] = [byte_size(run.traffic.bytes) if run.history or has_ended(run) else "-" for run in runs]
    columns["seconds"] = [f"{run.loop_seconds:.2f}" for run in runs]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def score_columns(runs: Sequence[RunRecord]) -> dict[str, list[str]]:
    """Return the cells for the mean model's test score, and for the worst and the mean of the nodes' own scores."""
    tests = [run.test or {} for run in runs]
    if not (score := next(filter(None, map(score_name, tests)), None)):
        return {}
    keys = {f"test {score}": score}
    if any("nodes" in test for test in tests):
        keys |= {"worst node": "worst", "mean of nodes": "mean"}
    pattern = ".1%" if score == "accuracy" else ".4g"
    return {heading: [format_number(test.get(key), pattern) for test in tests] for heading, key in keys.items()}


def run_advice(results: ExperimentRecord) -> list[str]:
    """Return the sentences that go below the table of results."""
    return [
        f"{run.method}: {text}"
        for run in results.runs
        for text in (*describe_membership(run), run.advice, *describe_stragglers(run, results.labels))
        if text
    ]


def plain_table(
    table: Table, *, text_columns: int = 2, width: int | None = None, repeated: Sequence[int] = (0,)
) -> str:
    """Return the table for a terminal, with the first `text_columns` aligned left and the numbers aligned right.

    Columns that do not fit in `width` go into another table below, so that no cell is cut or wrapped. That table starts
    with the `repeated` columns, which tell the rows apart.
    """
    from rich.cells import cell_len

    sizes = [max(map(cell_len, column)) + 2 for column in zip(*table, strict=True)]
    parts = [list(range(max(repeated) + 1))]
    for index in range(max(repeated) + 1, len(sizes)):
        if width and len(parts[-1]) > len(repeated) and sum(sizes[i] for i in (*parts[-1], index)) - 2 > width:
            parts.append(list(repeated))
        parts[-1].append(index)

    def padded(text: str, index: int) -> str:
        room = " " * (sizes[index] - 2 - cell_len(text))
        return text + room if index < text_columns else room + text

    lines = [["  ".join(padded(row[index], index) for index in columns).rstrip() for row in table] for columns in parts]
    return "\n\n".join(map("\n".join, lines))


def markdown_text(text: str) -> str:
    """Return the text on one line, with Markdown's special characters escaped."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))


def markdown_table(table: Table, *, text_columns: int = 2) -> str:
    rows = [[markdown_text(cell) for cell in row] for row in table]
    rule = ["---" if index < text_columns else "---:" for index in range(len(table[0]))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))


def html_table(table: Table, *, text_columns: int = 2) -> str:
    """Return the table in a box that scrolls sideways, so that a wide table does not widen a phone's page."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row(cells, "td") for cells in table[1:])
    return (
        f'<div class="scroll" tabindex="0"><table class="text-{text_columns}">'
        f"<thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table></div>"
    )


def one_line(cell: str) -> str:
    """Return the text with each run of white space or unprintable characters replaced by one space."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in cell).split())
