"""The report on a sweep."""

import functools
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.report.columns import axis_label, chosen_figures
from dsg_mpi.results.report.document import (
    Drawing,
    Picture,
    figure_grid,
    html_page,
    listing,
    paragraph,
    problem_name,
    require_x_scale,
    write_document,
)
from dsg_mpi.results.report.style import legend_figure
from dsg_mpi.results.report.sweep_figures import Where, case_values, draw_bands, draw_costs, main_error, varied_keys
from dsg_mpi.results.sweeps.best import Best, grouped, median_measure
from dsg_mpi.results.sweeps.goal import ACCURACIES
from dsg_mpi.results.sweeps.record import NO_CURVES, TITLE, SweepRecord, sweep_notes, sweep_table
from dsg_mpi.results.sweeps.rows import pairs
from dsg_mpi.results.tables import Table, format_number, html_table

BANDS_NOTE = (
    "Each method is at its best setting. A line is the median over the seeds, and its band runs from the 25% to the "
    "75% quantile. A run that has ended keeps its last value, and one that has diverged counts as the worst. A method "
    "that failed is drawn at the setting that succeeded most often. A grey line is the target."
)
POINTS_NOTE = (
    "A point is the median over the seeds, at the best of the method's other settings, and its bar runs from the 25% "
    "to the 75% quantile. There is no point where some seed failed. A level line is a method without that setting."
)


def write_sweep_report(folder: Path, results: SweepRecord, x_scale: str) -> Path:
    require_x_scale(x_scale)
    return write_document(folder, sweep_drawings(results, x_scale), lambda pictures: sweep_page(results, pictures))


def sweep_drawings(results: SweepRecord, x_scale: str = "auto") -> Iterator[Drawing]:
    """Yield the curves of each case, and then the cost against each key that has several values."""
    values = varied_keys(results)
    cases = {best.case: case_values(best.runs[0]) for best in results.best}

    def differing(where: Where) -> Where:
        return {key: value for key, value in where.items() if len(values[key]) > 1}

    def named(stem: str, where: Where) -> str:
        return file_name("-".join([stem, *pairs(differing(where))]))

    for case, where in cases.items():
        curves = [run.curves for best in results.best if best.case == case for run in best.runs if run.curves]
        for x, y, name, caption in chosen_figures(curves, errors=main_error(results) == "relative_error"):
            draw = functools.partial(draw_bands, results=results, x=x, y=y, x_scale=x_scale, where=where)
            yield case, named(name, where), caption, legend_figure(draw)

    cost = results.goal.heading
    for key in (key for key in values if len(values[key]) > 1):
        # There is one figure for each combination of the other keys' values.
        others = [{name: value for name, value in where.items() if name != key} for where in cases.values()]
        for where in {repr(other): other for other in others}.values():
            caption = f"{results.goal.description.capitalize()}, against {key}"
            caption += f", with {', '.join(pairs(differing(where)))}." if differing(where) else "."
            draw = functools.partial(draw_costs, results=results, key=key, cost=cost, x_scale="auto", where=where)
            yield "", named(f"{cost.replace('_', '-')}-by-{key}", where), caption, legend_figure(draw)


def sweep_page(results: SweepRecord, pictures: Sequence[Picture]) -> str:
    """Return the HTML of a sweep's report.html."""
    experiments = list(results.about["experiments"].values())
    shared = {key: value for key, value in experiments[0].items() if all(e.get(key) == value for e in experiments)}
    shared = {key: value for key, value in shared.items() if key not in ("seed", "step")}
    table, _, texts = sweep_table(results)
    tried = {key: ", ".join(map(str, values)) for key, values in varied_keys(results).items()}
    tried["seed"] = ", ".join(map(str, results.about["grid"]["seeds"]))
    has_cost_figures = any(not picture.topic for picture in pictures)
    sections = {
        "Results": [
            html_table(table, text_columns=texts),
            *map(paragraph, sweep_notes(results)),
            *_last_measures(results),
            *map(paragraph, [note for note in results.notes if note.startswith("Warning")]),
        ],
        "Curves": list(_curves(results, pictures)),
        "Costs": [paragraph(POINTS_NOTE), figure_grid(pictures, "")] if has_cost_figures else [],
        "Set-up": [
            html_table(listing("tried", tried)),
            *map(paragraph, [note for note in results.notes if not note.startswith("Warning")]),
            f"<details><summary>All other options</summary>{html_table(listing('option', shared))}</details>",
        ],
    }
    subject = problem_name(shared) if "problem" in shared else "several problems"
    return html_page(f"{TITLE} {len(results.runs):,} runs: {subject}", sections, str(results.about["version"]))


def _last_measures(results: SweepRecord) -> Iterator[str]:
    """Yield a table of the measures at the end of the runs with the best settings."""

    def middle(best: Best, name: str) -> str:
        return format_number(median_measure(best, name), ".1%" if name in ACCURACIES else ".6g")

    if names := list(dict.fromkeys(name for best in results.best for name in best.runs[0].measures)):
        table: Table = [["case", "method", *(axis_label(name, "") for name in names)]]
        table += [[best.case, best.method, *(middle(best, name) for name in names)] for best in results.best]
        yield paragraph("The measures at the end of the runs with the best settings, as medians over the seeds:")
        yield html_table(table)


def _curves(results: SweepRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    if not any(run.curves for best in results.best for run in best.runs):
        reason = "There are no curves: no seed has finished, or --no-observer switched them off."
        yield paragraph(NO_CURVES if results.about.get("format") == 1 else reason)
        return
    text = BANDS_NOTE
    if next(iter(results.about["experiments"].values()))["engine"] == "local":
        text += " All nodes of a run were in one process, so the times include no communication."
    if (jobs := results.about["jobs"]) > 1:
        text += f" {jobs} runs went on at once, and shared the machine's cores."
    yield paragraph(text)
    for case in grouped([best.runs[0] for best in results.best], lambda row: row.case):
        yield f"<h3>{escape(case)}</h3>"
        yield figure_grid(pictures, case)
