"""The model that a run fitted to data: its objective, its test score and its coefficients."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dsg_mpi.core.options.problem import PROBLEMS, REGULARIZER_OPTIONS
from dsg_mpi.inputs.data.shard import INTERCEPT, Schema
from dsg_mpi.results.coefficients import named_coefficients
from dsg_mpi.results.prediction import NO_ENCODING
from dsg_mpi.results.records import ExperimentRecord, RunRecord
from dsg_mpi.results.report.convergence import legend_label
from dsg_mpi.results.report.document import Drawing, Picture, figure_grid, paragraph
from dsg_mpi.results.report.style import GREY, draw_grid, legend_figure, line_style, method_styles
from dsg_mpi.results.tables import Table, format_number, html_table, score_columns, short_name

DRAWN, LISTED = 20, 200  # the most coefficients in the figure, and in the table
LONGEST_NAME = 30


def fit_section(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    """Yield the HTML of the report's section on the model, or nothing if the problem has no data."""
    if results.about["experiment"]["problem"] not in PROBLEMS[1:]:
        return
    yield html_table(fit_table(results), text_columns=1)
    if not results.model:
        yield paragraph(NO_ENCODING[0].upper() + NO_ENCODING[1:])
        return
    if not results.about["experiment"].get("test"):
        yield paragraph("No rows were held out, so there is no test score. Pass --test FILE or --test 0.2 for one.")
    if model := results.about["experiment"].get("model"):
        yield paragraph(
            f"The model is {short_name(model)}, with {results.about['dimension']:,} parameters. The objective is its "
            "mean loss on all training rows, plus any penalty. model.npz holds each method's trained weights."
        )
    if runs := _fitted(results):
        if any(map(results.about["experiment"].get, REGULARIZER_OPTIONS)):
            zeros = ", ".join(f"{np.count_nonzero(run.solution == 0):,} for {run.method}" for run in runs)
            yield paragraph(f"Of the {len(runs[0].solution):,} coefficients, these are exactly 0: {zeros}.")
        yield figure_grid(pictures, "model")
        places, count = _largest(runs, LISTED), len(runs[0].solution)
        which = (
            f"the {LISTED} largest as fitted, of {count:,} (coefficients.csv holds all)" if count > LISTED else "all"
        )
        table = html_table(_coefficient_table(results.model, runs, places), text_columns=1)
        opened = " open" if count <= DRAWN else ""
        yield f"<details{opened}><summary>Coefficients in the data's own units: {which}</summary>{table}</details>"


def fit_table(results: ExperimentRecord) -> Table:
    """Return a table of each method's objective, its distance above the optimum, and its test scores."""
    least = results.about.get("optimal_objective")
    if scores := score_columns(results.runs):
        scores["test rows"] = [format_number((run.test or {}).get("rows")) for run in results.runs]
    table = [["method", "objective", "above the optimum", *(name.replace("rmse", "RMSE") for name in scores)]]
    for index, run in enumerate(results.runs):
        own = run.parts[0]["optimal_objective"] if run.parts else least
        gap = None if own is None or run.objective is None else run.objective - own
        table.append([run.method, format_number(run.objective, ".8g"), format_number(gap, ".1e")])
        table[-1] += [cells[index] for cells in scores.values()]
    if least is None:
        return [row[:2] + row[3:] for row in table]
    return [*table, ["(the optimum)", format_number(least, ".8g"), *["-"] * (1 + len(scores))]]


def _fitted(results: ExperimentRecord) -> list[RunRecord]:
    """Return the runs that have one coefficient for each feature."""
    is_linear = results.model and not results.about["experiment"].get("model")
    return [run for run in results.runs if run.status != "diverged" and len(run.parts or ()) < 2] if is_linear else []


def _largest(runs: Sequence[RunRecord], count: int) -> list[int]:
    """Return the indices of the `count` coefficients that are largest in any run, with the largest first."""
    sizes = np.abs([run.solution for run in runs]).max(axis=0)
    return np.argsort(-sizes, kind="stable")[:count].tolist()


def _feature(model: Schema, place: int, size: int) -> tuple[str | None, str]:
    """Return the class and the feature at this index of a solution. The class is None except for softmax."""
    block, index = divmod(place, model.width)
    name = model.feature_names[index] if index < len(model.feature_names) else INTERCEPT
    return model.classes[block] if size > model.width else None, name


def _coefficient_table(model: Schema, runs: Sequence[RunRecord], places: Sequence[int]) -> Table:
    named, table = (
        [named_coefficients(model, run.solution) for run in runs],
        [["feature", *(run.method for run in runs)]],
    )
    features = [_feature(model, place, len(runs[0].solution)) for place in places]
    # Centring gives the model a constant term in the data's units, even if none was fitted.
    constants = [(label, INTERCEPT) for label, _ in features] if model.centre is not None else []
    for label, name in dict.fromkeys([*features, *constants]):
        values = [(each if label is None else each[label])[name] for each in named]
        table.append(
            [name if label is None else f"{label}: {name}", *(format_number(value, ".5g") for value in values)]
        )
    return table


def coefficient_drawings(results: ExperimentRecord) -> Iterator[Drawing]:
    """Yield the figure of the largest coefficients, if there are any."""
    if not (runs := _fitted(results)) or not (model := results.model):
        return
    places, size = _largest(runs, DRAWN), len(runs[0].solution)
    names = [": ".join(filter(None, _feature(model, place, size))) for place in places]
    names = [name if len(name) <= LONGEST_NAME else f"{name[:14]}…{name[-15:]}" for name in names]
    styles = dict(zip(results, method_styles(list(results)), strict=True))

    def draw(axes: Axes) -> list[Any]:
        handles, rows = [], np.arange(len(places))
        for index, run in enumerate(runs):
            look: dict[str, Any] = line_style(styles[run.method]) | {
                "linestyle": "none",
                "markevery": None,
                "markersize": 3.5,
            }
            # Each method's markers are shifted a little, so that methods that agree do not hide each other.
            apart = 0.6 * ((index + 0.5) / len(runs) - 0.5)
            handles += axes.plot(run.solution[places], rows + apart, label=legend_label(results, run), **look)
        axes.axvline(0, color=GREY, linewidth=0.7)
        axes.set_yticks(rows, names, parse_math=False, fontsize=8)
        axes.set(xlabel="coefficient, as fitted", ylim=(len(places) - 0.4, -0.6))
        draw_grid(axes)
        return handles

    caption = f"The {DRAWN} largest of {size:,} coefficients" if size > DRAWN else "The coefficients"
    caption += ", of features that were scaled." if model.scale is not None else "."
    yield "model", "coefficients", caption, legend_figure(draw, 1 + 0.17 * len(places))
