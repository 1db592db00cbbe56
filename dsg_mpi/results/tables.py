"""Tables of results. A table is rows of text, the header first."""

import html
import re
from collections.abc import Sequence
from pathlib import PurePath

from dsg_mpi.core.options.references import PYTHON, is_object
from dsg_mpi.results.changes import account
from dsg_mpi.results.records import ExperimentRecord

Table = list[list[str]]


def figure(value: float | None, pattern: str = ",.0f") -> str:
    return "-" if value is None else format(value, pattern)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def short_name(name: str) -> str:
    """A file without its folder, or a Python object in words."""
    return name.replace(f"{PYTHON}:", "your ") if is_object(name) else PurePath(name).name


def run_table(results: ExperimentRecord) -> Table:
    to_target = "target_error" in results.about.get("experiment", ())
    kind = results.about.get("error_kind", "relative")
    scores = list(dict.fromkeys(name for run in results.runs for name in run.test or () if name != "rows"))
    error = {"absolute": "abs. error", "relative": "rel. error", None: "gradient norm"}[kind]
    sampled = any(run.epochs is not None for run in results.runs)
    table = [["method", "status", "iterations", *["to target"] * to_target, *["epochs"] * sampled, "rounds", error]]
    coupled = "shared" in results.about
    non_convex = bool(results.about.get("experiment", {}).get("non_convex"))
    constrained = any(run.violation is not None for run in results.runs)
    table[0] += ["total cost"] * coupled + ["objective"] * non_convex + ["violation"] * constrained
    table[0] += [*(f"test {name}" for name in scores), "consensus", "last steps", "sent", "seconds"]
    for run in results.runs:
        steps = dict.fromkeys(figure(step, ".2g") for step in run.step_range)
        row = [run.method, run.status, figure(run.iterations), *[figure(run.iterations_to_target)] * to_target]
        row += [figure(run.epochs, ",.1f")] * sampled
        row += [figure(run.rounds), figure(run.relative_error if kind else run.gradient_norm, ".1e")]
        row += [figure(run.objective, ",.7g")] * coupled + [figure(run.objective, ",.5g")] * non_convex
        row += [figure(run.violation, ".1e")] * constrained
        row += [figure((run.test or {}).get(name), ".1%" if name == "accuracy" else ".4g") for name in scores]
        row += [figure(run.consensus_error, ".1e"), " to ".join(steps)]
        table.append([*row, byte_size(run.traffic.bytes), f"{run.loop_seconds:.2f}"])
    return table


def run_advice(results: ExperimentRecord) -> list[str]:
    return [f"{run.method}: {text}" for run in results.runs for text in (*account(run), run.advice) if text]


def plain_table(
    table: Table, *, text_columns: int = 2, width: int | None = None, repeated: Sequence[int] = (0,)
) -> str:
    """For a terminal: the first `text_columns` to the left, and numbers to the right.

    Columns that do not fit in `width` go into a second table below, so that no cell is cut or wrapped.
    It starts with the `repeated` columns, which tell the rows apart.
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
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))


def markdown_table(table: Table, *, text_columns: int = 2) -> str:
    rows = [[markdown_text(cell) for cell in row] for row in table]
    rule = ["---" if index < text_columns else "---:" for index in range(len(table[0]))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))


def html_table(table: Table, *, text_columns: int = 2) -> str:
    """In a box that scrolls sideways, so that a wide table does not widen a phone's page."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row(cells, "td") for cells in table[1:])
    return (
        f'<div class="scroll" tabindex="0"><table class="text-{text_columns}">'
        f"<thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table></div>"
    )


def one_line(cell: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in cell).split())
