"""Results on disk, format 1: summary.json, history.csv, solution.npz and details.npz."""

import csv
import dataclasses
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.errors import InputError, require_format
from dsg_mpi.results.atomic import replacing, write_arrays, write_text
from dsg_mpi.results.model import HISTORY_COLUMNS, LINK_COLUMNS, Result, Results, Traffic

FORMAT = 1
LINKS_IN_SUMMARY = 10_000  # beyond this they are in details.npz alone
STORED_APART = ("iterates", "history", "node_steps")


def summary_json(results: Results) -> str:
    summary = {"format": FORMAT, "runs": [_run_summary(run) for run in results.runs], **results.about}
    return json.dumps(_strict(summary), indent=1, allow_nan=False) + "\n"


def _run_summary(run: Result) -> dict[str, Any]:
    summary = {key: value for key, value in vars(run).items() if key not in STORED_APART}
    links = run.traffic.links
    listed = None
    if links is not None and len(links) <= LINKS_IN_SUMMARY:
        listed = [dict(zip(LINK_COLUMNS, row, strict=True)) for row in links.tolist()]
    return summary | {"traffic": vars(run.traffic) | {"links": listed}}


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _strict(value.tolist())
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_results(folder: Path, results: Results) -> None:
    details: dict[str, Any] = {"labels": np.array(results.labels), "edges": results.edges}
    details |= {"positions": results.positions, "optimum": results.optimum}
    for run in results.runs:
        details |= {f"links/{run.method}": run.traffic.links, f"node_steps/{run.method}": run.node_steps}
    write_arrays(folder / "details.npz", {name: array for name, array in details.items() if array is not None})
    write_arrays(folder / "solution.npz", {run.method: run.iterates for run in results.runs})
    with replacing(folder / "history.csv", "w") as file:
        file.write(",".join(("method", *HISTORY_COLUMNS)) + "\n")
        for run in results.runs:
            for row in zip(*(column.tolist() for column in run.history.values()), strict=True):
                cells = [repr(value).removesuffix(".0") if math.isfinite(value) else "" for value in row]
                file.write(f"{run.method},{','.join(cells)}\n")
    write_text(folder / "summary.json", summary_json(results))


def read_results(folder: Path) -> Results:
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder} holds no summary.json. Give the folder that a run's --out named.")
    try:
        about = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        require_format(folder, about.pop("format"), FORMAT)
        with np.load(folder / "details.npz") as file, np.load(folder / "solution.npz") as solutions:
            details, histories = dict(file), _read_histories(folder / "history.csv")
            runs = [_read_run(run, details, solutions, histories) for run in about.pop("runs")]
        labels = details["labels"].tolist()
        return Results(about, runs, labels, details["edges"], details.get("positions"), details.get("optimum"))
    except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the results in {folder} are damaged or incomplete ({type(error).__name__}: {error}). "
            "`dsg-mpi resume` on that folder writes them again from its checkpoints."
        ) from None


def _read_run(run: dict[str, Any], details: Any, solutions: Any, histories: Any) -> Result:
    method = run["method"]
    known = {field.name: run[field.name] for field in dataclasses.fields(Result) if field.name in run}
    converted = {
        "solution": np.array(run["solution"], dtype=np.float64),
        "step_range": tuple(run["step_range"]),
        "traffic": Traffic(**run["traffic"] | {"links": details[f"links/{method}"]}),
        "iterates": solutions[method],
        "history": histories.get(method, {}),
        "node_steps": details.get(f"node_steps/{method}"),
    }
    return Result(**known | converted)


def _read_histories(path: Path) -> dict[str, dict[str, Any]]:
    rows: dict[str, list[list[float]]] = {}
    with open(path, encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            rows.setdefault(row["method"], []).append([float(row[name] or "nan") for name in HISTORY_COLUMNS])
    return {method: dict(zip(HISTORY_COLUMNS, np.array(table).T, strict=True)) for method, table in rows.items()}
