"""Tables of results. A table is rows of text, the header first."""

from dsg_mpi.results.model import Results

Table = list[list[str]]


def figure(value: float | None, pattern: str = ",.0f") -> str:
    return "-" if value is None else format(value, pattern)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def run_table(results: Results) -> Table:
    to_target = "target_error" in results.about["experiment"]
    error = "abs. error" if results.about["error_kind"] == "absolute" else "rel. error"
    table = [["method", "status", "iterations", *["to target"] * to_target, "rounds", error]]
    table[0] += ["consensus", "last steps", "sent", "seconds"]
    for run in results.runs:
        steps = dict.fromkeys(figure(step, ".2g") for step in run.step_range)
        row = [run.method, run.status, figure(run.iterations), *[figure(run.iterations_to_target)] * to_target]
        row += [figure(run.rounds), figure(run.relative_error, ".1e"), figure(run.consensus_error, ".1e")]
        table.append([*row, " to ".join(steps), byte_size(run.traffic.bytes), f"{run.loop_seconds:.2f}"])
    return table


def plain_table(table: Table, *, text_columns: int = 2) -> str:
    """Aligned for a terminal: the first `text_columns` to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    align = ["<" if index < text_columns else ">" for index in range(len(widths))]
    lines = ("  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)) for row in table)
    return "\n".join(line.rstrip() for line in lines)
