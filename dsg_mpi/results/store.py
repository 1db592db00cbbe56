"""Results on disk, format 1: summary.json, history.csv, solution.npz, details.npz, model.json and model.npz."""

import csv
import dataclasses
import io
import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, require_format, warn_user
from dsg_mpi.core.options.method_names import NAME
from dsg_mpi.core.options.references import split_settings
from dsg_mpi.core.parallel import slices
from dsg_mpi.inputs.data.shard import Schema
from dsg_mpi.inputs.experiment_file import experiment_toml, upgraded
from dsg_mpi.results.atomic import replacing, write_arrays, write_text
from dsg_mpi.results.audit import read_audit, write_audit
from dsg_mpi.results.changes import REAL_DEATHS
from dsg_mpi.results.folder import OutputFolder
from dsg_mpi.results.interim import INTERIM_FILE, read_interim
from dsg_mpi.results.lock import is_in_use
from dsg_mpi.results.records import (
    HISTORY_COLUMNS,
    LATER_COLUMNS,
    LINK_COLUMNS,
    ExperimentRecord,
    RunRecord,
    RunsByMethod,
    Traffic,
    has_ended,
)

FORMAT = 1
LINKS_IN_SUMMARY = 10_000  # More links than this are stored only in details.npz.
WEIGHTS_IN_SUMMARY = 200_000  # So is the `solution` of a PyTorch model with more weights than this.
ROWS_AT_A_TIME = 4096  # The history is turned into text in blocks of this many rows.
STORED_APART = ("allocation", "module_state", "iterates", "history", "node_steps", "timing", "_context")


def _write_summary(path: Path, results: ExperimentRecord) -> None:
    summary = {"format": FORMAT, "runs": [_run_summary(run) for run in results.runs], **results.about}
    # The text is written in pieces, because that of a long solution takes many times the array's memory.
    with replacing(path, "w") as file:
        file.writelines(json.JSONEncoder(indent=1, allow_nan=False).iterencode(_strict(summary)))
        file.write("\n")


def _run_summary(run: RunRecord) -> dict[str, Any]:
    """Return one run's entry in summary.json."""
    summary = {key: value for key, value in vars(run).items() if key not in STORED_APART}
    if not run.scaling_folded:
        del summary["scaling_folded"]  # Few runs have it, and the others keep the keys that they always had.
    links = run.traffic.links
    listed = None
    if links is not None and len(links) <= LINKS_IN_SUMMARY:
        listed = [dict(zip(LINK_COLUMNS, row, strict=True)) for row in links.tolist()]
    summary["solution"] = None if _is_long(run) else run.solution
    return summary | {"traffic": vars(run.traffic) | {"links": listed}}


def _is_long(run: RunRecord) -> bool:
    """Return whether the solution holds a PyTorch model's weights, and too many of them for summary.json."""
    return run.solution.dtype == np.float32 and len(run.solution) > WEIGHTS_IN_SUMMARY


def _strict(value: Any) -> Any:
    """Return the value as plain lists and dictionaries, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _strict(value.tolist())
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_results(folder: Path, results: ExperimentRecord) -> None:
    """Write all files of results. The summary goes last, so that it never names a run that the others lack."""
    details: dict[str, Any] = {"labels": np.array(results.labels), "edges": results.edges}
    details |= {"positions": results.positions, "optimum": results.optimum}
    for run in results.runs:
        details |= {f"links/{run.method}": run.traffic.links, f"node_steps/{run.method}": run.node_steps}
        details[f"solution/{run.method}"] = run.solution if _is_long(run) else None
        details |= {f"{name}/{run.method}": seconds for name, seconds in (run.timing or {}).items()}
        if run.allocation is not None:
            details[f"allocation/{run.method}"] = np.concatenate(list(run.allocation.values()))
            details["variables"] = np.array([len(own) for own in run.allocation.values()])
    write_arrays(folder / "details.npz", {name: array for name, array in details.items() if array is not None})
    write_arrays(folder / "solution.npz", {run.method: run.iterates for run in results.runs})
    _write_histories(folder / "history.csv", results.runs)
    if "variables" in details:
        from dsg_mpi.results.allocation import allocation_csv

        write_text(folder / "allocation.csv", allocation_csv(results))
    if states := {f"{r.method}/{name}": v for r in results.runs for name, v in (r.module_state or {}).items()}:
        write_arrays(folder / "model.npz", states)
    if results.model and not results.about["experiment"].get("model"):
        from dsg_mpi.results.coefficients import coefficients_csv

        fitted = {name: x for run in results.runs if run.status != "diverged" for name, x in _answers(run).items()}
        write_text(folder / "coefficients.csv", coefficients_csv(results.model, fitted))
    if results.model:
        write_text(folder / "model.json", json.dumps({"format": FORMAT, **results.model.to_json()}) + "\n")
    write_audit(folder, results.audit)
    _write_summary(folder / "summary.json", results)


def _answers(run: RunRecord) -> dict[str, Any]:
    """Return the run's solution by its name, or each part's solution if the network was split."""
    if len(run.parts or ()) < 2:
        return {run.method: run.solution}
    return {f"{run.method}, part {number}": part["solution"] for number, part in enumerate(run.parts or (), 1)}


def _write_histories(path: Path, runs: list[RunRecord]) -> None:
    # Results that were read from an older release are written without the columns that they never had.
    histories = [run.history for run in runs if run.history]
    usual = [name for name in HISTORY_COLUMNS if not histories or any(name in history for history in histories)]
    columns = list(dict.fromkeys([*usual, *(name for history in histories for name in history)]))
    with replacing(path, "w") as file:
        file.write(_csv_line(["method", *columns]) + "\n")
        for run in filter(lambda run: run.history, runs):
            lacking, name = np.full(len(run.history["iteration"]), np.nan), _csv_line([run.method])
            for rows in slices(len(lacking), ROWS_AT_A_TIME):
                cells = [_cells(run.history.get(column, lacking)[rows]) for column in columns]
                file.writelines(f"{name},{','.join(row)}\n" for row in zip(*cells, strict=True))


def _csv_line(texts: list[str]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(texts)
    return line.getvalue().removesuffix("\n")


def _cells(column: Floats) -> Iterable[str]:
    """Return a column as text. Whole numbers have no decimal point, and values that are not finite are empty."""
    if (abs(column) < 2**53).all() and (column == column.round()).all():
        return map(str, column.astype(np.int64).tolist())
    return [repr(v).removesuffix(".0") if math.isfinite(v) else "" for v in column.tolist()]


def write_experiment(folder: Path, options: Mapping[str, Any]) -> None:
    write_text(folder / "experiment.toml", experiment_toml(options))


def write_plot(folder: Path, results: ExperimentRecord) -> None:
    """Write convergence.png, if any run has a history."""
    if any(run.history for run in results.runs):
        from dsg_mpi.results.report.convergence import write_convergence_plot

        write_convergence_plot(folder / "convergence.png", results)


def save_results(path: Path, results: ExperimentRecord, *, overwrite: bool) -> None:
    """Claim the folder, and write what a run with `out=` would have written, except checkpoints."""
    if unfinished := [run.method for run in results.runs if not has_ended(run)]:
        raise InputError(f"{unfinished[0]} has not ended, so there is no result to save. Use `report` for its curves.")
    folder = OutputFolder(path, overwrite=overwrite)
    try:
        if (path / "checkpoints").exists():
            raise InputError(f"{path} holds a run's checkpoints, which saving would delete. Choose another folder.")
        folder.clear()
        write_experiment(path, upgraded(results.about["experiment"]))
        write_results(path, results)
        write_plot(path, results)
    finally:
        folder.release()


def read_so_far(folder: Path) -> ExperimentRecord:
    """Return the stored results, and with them what is known of a method that is running or was killed."""
    has_summary = (folder / "summary.json").is_file
    if has_summary() and not (folder / INTERIM_FILE).exists():
        return read_record(folder)
    # A method's result is written before its interim file is removed, so in this order a method is never missed.
    is_running = is_in_use(folder)
    interim = read_interim(folder, is_running=is_running)
    if not has_summary():
        if interim:
            return interim
        if is_running:
            raise InputError(f"the run in {folder} is still being set up, and has stored nothing. Try again shortly.")
        if (folder / "experiment.toml").is_file() and (folder / "checkpoints").is_dir():
            raise InputError(f"{folder} holds checkpoints, but no summary.json. `dsg-mpi resume` on it writes one.")
    record = read_record(folder)
    if interim:
        (run,), runs = interim.runs, {each.method: each for each in record.runs}
        if run.method not in runs or run.iterations > runs[run.method].iterations:
            about = record.about | {"experiment": interim.about["experiment"]}  # A resumed run may have a new goal.
            return dataclasses.replace(record, about=about, runs=list((runs | {run.method: run}).values()))
    return record


def read_record(folder: Path, *, warn: bool = True) -> ExperimentRecord:
    """Return the results stored in a run's folder. With `warn`, warn of a history that is cut short."""
    if not (folder / "summary.json").is_file():
        if (folder / INTERIM_FILE).exists():
            raise InputError(f"no method has ended in {folder}. Wait for its run, or if that was killed, resume it.")
        raise InputError(f"{folder} holds no summary.json. Give the folder that a run's --out named.")
    try:
        about = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        require_format(folder, about.pop("format"), FORMAT)
        with np.load(folder / "details.npz") as file, np.load(folder / "solution.npz") as solutions:
            details, histories = dict(file), _read_histories(folder / "history.csv")
            states = _read_states(folder / "model.npz")
            runs = [_read_run(run, details, solutions, histories, states) for run in about.pop("runs")]
        for note in _gaps_in_history(folder, runs, about) if warn else ():
            warn_user(note)
            about["notes"] = [*about.get("notes", []), f"Warning: {note}"]
        labels = details["labels"].tolist()
        positions, optimum, model = details.get("positions"), details.get("optimum"), _read_model(folder / "model.json")
        audit = read_audit(folder, len(labels))
        return RunsByMethod(about, runs, labels, details["edges"], positions, optimum, model, audit)
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        EOFError,
        StopIteration,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"the results in {folder} are damaged or incomplete ({type(error).__name__}: {error}). "
            "`dsg-mpi resume` on that folder writes them again from its checkpoints."
        ) from None


def _gaps_in_history(folder: Path, runs: list[RunRecord], about: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for each run whose history ends before its last iteration.

    A file that was cut at the end of a line is still a valid table, so only the summary shows what it lacks.
    """
    for run in runs if about["experiment"].get("observer", True) else ():
        last = int(run.history["iteration"][-1]) if run.history else -1
        # The newest rows are lost when a rank is killed, so a short history is expected after a real death.
        if last < run.iterations and not any(change["event"] in REAL_DEATHS for change in run.changes or ()):
            held = f"ends at iteration {last:,} of {run.iterations:,}" if run.history else "has no rows"
            yield (
                f"{folder / 'history.csv'} is cut short: for {run.method} it {held}. "
                "`dsg-mpi resume` on that folder writes it again from its checkpoints."
            )


def _read_model(path: Path) -> Schema | None:
    if not path.exists():
        return None
    stored = json.loads(path.read_text(encoding="utf-8"))
    require_format(path, stored.pop("format"), FORMAT)
    return Schema.from_json(stored)


def _read_states(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    with np.load(path) as file:
        return dict(file)


def _read_run(
    run: dict[str, Any], details: Any, solutions: Any, histories: Any, states: Mapping[str, Any]
) -> RunRecord:
    """Return one run, from its entry in summary.json and the contents of the other files."""
    method = run["method"]
    # The name goes into files and figures, and the folder may have come from someone else.
    if not re.fullmatch(NAME, split_settings(method)[0]):
        raise ValueError("summary.json names a method as no run would")
    known = {field.name: run[field.name] for field in dataclasses.fields(RunRecord) if field.name in run}
    state = {key.rpartition("/")[2]: value for key, value in states.items() if key.rpartition("/")[0] == method}
    converted = {
        "solution": np.array(details.get(f"solution/{method}", run["solution"]), dtype=solutions[method].dtype),
        "module_state": state or None,
        "step_range": tuple(run["step_range"]),
        "traffic": Traffic(**run["traffic"] | {"links": details[f"links/{method}"]}),
        "iterates": solutions[method],
        "history": histories.get(method, {}),
        "node_steps": details.get(f"node_steps/{method}"),
    }
    if f"wait/{method}" in details:
        converted["timing"] = {name: details[f"{name}/{method}"] for name in ("compute", "wait")}
    for part in run.get("parts") or ():
        part |= {name: part[name] and np.array(part[name], dtype=np.float64) for name in ("solution", "optimum")}
    if (joined := details.get(f"allocation/{method}")) is not None:
        converted["allocation"] = dict(enumerate(np.split(joined, np.cumsum(details["variables"])[:-1])))
    return RunRecord(**known | converted)


def _read_histories(path: Path) -> dict[str, dict[str, Any]]:
    """Return each method's history, as arrays by the names of their columns."""
    rows: dict[str, list[list[float]]] = {}
    with open(path, encoding="utf-8", newline="") as file:
        # A last line without a line break was cut short, perhaps within a number, so it is left out.
        lines = csv.reader(line for line in file if line.endswith(("\n", "\r")))
        columns = next(lines)[1:]
        if missing := set(HISTORY_COLUMNS) - {*columns, *LATER_COLUMNS}:
            raise KeyError(missing.pop())
        for method, *cells in filter(None, lines):
            rows.setdefault(method, []).append([float(cell or "nan") for cell in cells])
    return {method: dict(zip(columns, np.array(table).T, strict=True)) for method, table in rows.items()}
