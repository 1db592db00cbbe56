"""`dsg-mpi predict`."""

import csv
import sys
import warnings
from pathlib import Path

from dsg_mpi.app.cli.arguments import Parser, add_experiment_flags
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.references import is_object
from dsg_mpi.core.options.types import ReadingOptions
from dsg_mpi.inputs.files.text import spreadsheet_text
from dsg_mpi.results.model import Result, Results, read_results


def main(words: list[str]) -> int:
    parser = Parser("predict", "DIR FILE", "Apply a fitted model to new rows, and print one prediction a row as CSV.")
    parser.add_argument("folder", type=Path, metavar="DIR", help="the results folder of a data problem")
    parser.add_argument("rows", type=Path, metavar="FILE", help="with the training data's columns, in any order")
    parser.add_argument("--method", metavar="NAME", help="whose solution to use (default: the least objective's)")
    parser.add_argument("--model", metavar="FILE.py:NAME", help="the code of a PyTorch model (default: the run's)")
    add_experiment_flags(parser, only=ReadingOptions.__annotations__)
    given = parser.parse_args(words)
    results = read_results(given.folder)
    result = _choose(results, given.method)
    if not given.model and (code := results.about["experiment"].get("model")) and not is_object(code):
        print(f"Running {code} to build the model.", file=sys.stderr)
    reading = {name: value for name, value in vars(given).items() if name in ReadingOptions.__annotations__}
    with warnings.catch_warnings(record=True) as noticed:
        warnings.simplefilter("always", UserWarning)
        predictions = result.predict(given.rows, model=given.model, **reading)
    for warning in noticed:
        print(warning.message, file=sys.stderr)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["prediction"])
    writer.writerows([spreadsheet_text(cell) if isinstance(cell, str) else cell] for cell in predictions.tolist())
    return 0


def _choose(results: Results, method: str | None) -> Result:
    """Return the result of the named method, or else the one with the least objective."""
    if method and method not in results:
        raise InputError(f"--method must be one of this folder's runs: {', '.join(results)}.")
    if method or len(results) == 1:
        return results[method] if method else results.runs[0]
    best = min(results.runs, key=lambda run: float("inf") if run.objective is None else run.objective)
    print(f"Using {best.method}, whose objective is the least. --method chooses another.", file=sys.stderr)
    return best
