"""The plot that every run leaves behind."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dsg_mpi.results.atomic import replacing
from dsg_mpi.results.model import Results


def write_convergence_plot(path: Path, results: Results) -> None:
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    column = "relative_error" if results.about["error_kind"] else "consensus_error"
    for run in results.runs:
        values = run.history[column]
        shown = (values > 0) & (values < 1e30) & np.isfinite(values)
        axes.plot(run.history["iteration"][shown], values[shown], label=run.method)
    axes.set(yscale="log", xlabel="iteration", ylabel=column.replace("_", " "))
    axes.legend()
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
