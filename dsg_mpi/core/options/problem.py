"""The options that describe the problem and its data."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_DIMENSION
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option
from dsg_mpi.core.options.references import is_code, is_object

PROBLEMS = ("quadratic", "ridge", "logistic", "softmax", "huber")
DISPATCH = "dispatch"
REGULARIZER_OPTIONS = ("l1", "group_l1", "bounds", "constraint")  # Each adds a term that needs a prox.
WILDCARD = re.compile(r"[*?]+|\[[^/]+?\]")
MODEL_BATCH = 32


def _problem(value: Any) -> str:
    name = f.text(value)
    if not is_code(name) and name.lower() not in (*PROBLEMS, DISPATCH):
        raise ValueError(f"one of {', '.join(PROBLEMS)}, {DISPATCH}, or your own cost as FILE.py:NAME or MODULE:NAME")
    return name if is_code(name) else name.lower()


def _data(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list | tuple) and value:
        return tuple(map(f.text, value))
    try:
        return f.text(value)
    except ValueError:
        raise ValueError("a file, a pattern of files, or a list of files") from None


def _label(value: Any) -> str:
    """Parse a class, which may be given as a float or a truth value too."""
    return f.text(value if isinstance(value, str) else str(value))


def split_pattern(path: str) -> tuple[str, str]:
    """Split a path into the longest start that exists, and the rest. Only the rest can hold wildcards."""
    folder = path
    while not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return folder, path[len(folder) :].lstrip(os.sep)


def _names_several_files(path: str) -> bool:
    if "{rank}" in path or "{name}" in path:
        return True
    return bool(WILDCARD.search(path) and WILDCARD.search(split_pattern(path)[1]))


def _model(value: Any) -> str:
    if not is_code(name := f.text(value)):
        raise ValueError("FILE.py:NAME or MODULE:NAME, where NAME(features, outputs) returns a torch.nn.Module")
    return name


def _separator(value: Any) -> str:
    """Parse the separator of cells, which is one character. A space stands for any run of spaces and tabs."""
    names = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
    mark = names.get(str(value).lower(), value)
    if not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError("tab, space, or one character such as ; or |")
    return mark


def _test(value: Any) -> float | str:
    """Parse the share of rows to hold out, or the name of a file of test rows."""
    try:
        float(value)
    except (TypeError, ValueError):
        return f.text(value)
    try:
        return f.number(0, 1, above=True)(value)
    except ValueError:
        raise ValueError("a file, or a share above 0 and below 1") from None


def split_bounds(value: Any) -> tuple[float, float]:
    """Return the two bounds in LOW:HIGH or in a pair. One that is empty or None is infinite."""
    low, high = (
        end if end is None else str(end).strip() for end in (value.split(":") if isinstance(value, str) else value)
    )
    return float(low or -math.inf), float(high or math.inf)


def _bounds(value: Any) -> str:
    """Parse LOW:HIGH. The normal form is text, because JSON cannot store infinity."""
    try:
        low, high = split_bounds(value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < math.inf and high > -math.inf and (math.isfinite(low) or math.isfinite(high))):
        raise ValueError("LOW:HIGH, of which one may be empty, as in -1:1 or 0:")
    if low > high:
        raise ValueError("LOW:HIGH with LOW <= HIGH, or the constraints cannot all hold")
    return ":".join(repr(end) if math.isfinite(end) else "" for end in (low, high))


def _constraint(value: Any) -> str:
    name, colon, radius = str(value).strip().lower().partition(":")
    if name == "simplex" and not colon:
        return name
    try:
        return f"ball:{f.positive(radius if name == 'ball' else None)!r}"
    except ValueError:
        raise ValueError("simplex, or ball:R with a radius R above 0") from None


@dataclass(frozen=True, eq=False, repr=False)
class ProblemOptions(Options):
    """The options that describe the objective and its data."""

    title = "the problem"

    problem: str = option(
        "quadratic",
        _problem,
        "NAME",
        f"what to minimize: {', '.join(PROBLEMS)}, {DISPATCH}, or your own code as FILE.py:NAME or MODULE:NAME",
    )
    model: str | None = option(
        None,
        _model,
        "FILE.py:NAME",
        "train the torch.nn.Module that NAME(features, outputs) returns, with the loss of --problem; "
        f"the defaults are then --l2 0, --no-intercept, --batch-size {MODEL_BATCH} and --weights metropolis",
    )
    dimension: int | None = option(
        None, f.integer(1, MAX_DIMENSION), "D", "the length of x in generated quadratics (default: 10)"
    )
    data: str | tuple[str, ...] | None = option(
        None,
        _data,
        "FILE",
        "a table, or a LIBSVM, .npz, .mat, LEAF or MATPOWER file; with {name}, {rank} or * in it, one file per node",
    )
    label: str | None = option(None, f.text, "COLUMN", "the column to predict (default: the last)")
    positive: tuple[str, ...] = option(
        (), f.several(_label), "LABEL,...", "the labels that count as the positive class; all others are negative"
    )
    test: float | str | None = option(None, _test, "FILE|SHARE", "rows to score the model on, or a share to hold out")
    l2: float = option(0.01, f.number(), "LAMBDA", "the objective is mean loss + (LAMBDA/2)|x|^2")
    free_intercept: bool = option(False, f.switch, "", "leave the intercept out of --l2, as scikit-learn does")
    l1: float = option(0.0, f.number(), "LAMBDA", "add LAMBDA |x|_1 to the objective; for the lasso, with --l2 0")
    group_l1: float = option(0.0, f.number(), "LAMBDA", "add LAMBDA times the sum of the groups' norms")
    groups: tuple[str, ...] = option(
        (),
        f.several(f.text),
        "LABEL,...",
        "each feature's group for --group-l1 (default: one for each column of the data)",
    )
    bounds: str | None = option(
        None,
        _bounds,
        "LOW:HIGH",
        "keep each coordinate of x, except an intercept, in this range; either end may be empty",
    )
    constraint: str | None = option(None, _constraint, "ball:R|simplex", "keep x, except an intercept, in this set")
    huber_delta: float = option(1.0, f.positive, "DELTA", "the residual past which Huber's loss is linear")
    split: Literal["even", "sorted", "dirichlet"] = option(
        "even",
        f.choice("even", "sorted", "dirichlet"),
        "HOW",
        "how to divide the rows among the nodes: even, sorted (by label) or dirichlet",
    )
    split_by: str | None = option(None, f.text, "COLUMN", "make a node for each value in this column of the table")
    dirichlet_alpha: float = option(
        0.5, f.positive, "A", "with --split dirichlet, a smaller value makes the nodes' labels differ more"
    )
    standardize: bool | None = option(None, f.switch, "", "scale the features (default: for tables)")
    intercept: bool | None = option(None, f.switch, "", "add a constant feature (default: for tables)")
    drop: tuple[str, ...] = option((), f.several(f.text), "COLUMN,...", "columns to leave out")
    categorical: tuple[str, ...] = option((), f.several(f.text), "COLUMN,...", "columns to encode as categories")
    missing: Literal["drop", "mean"] = option(
        "drop", f.choice("drop", "mean"), "HOW", "drop rows with missing cells, or fill in the mean"
    )
    separator: str | None = option(
        None,
        _separator,
        "MARK",
        "what separates the cells of a text file: a character, tab or space (default: detected)",
    )
    decimal: Literal[".", ","] | None = option(None, f.choice(".", ","), "MARK", "decimal mark (default: detected)")
    encoding: str | None = option(None, f.text, "NAME", "text encoding of the data (default: detected)")
    header: bool | None = option(None, f.switch, "", "whether a table has a header row (default: detected)")
    sheet: str | None = option(None, f.text, "NAME", "the sheet of an .xlsx table")
    start: str | None = option(None, f.text, "FILE", "starting point: one row, or one for each node (default: 0)")
    optimum: str | None = option(None, f.text, "FILE", "the optimum, if you know it, to measure errors against")
    # This is switched on when the user gives a seed, which then replaces the default seed of the user's own cost.
    seed_costs: bool = option(False, f.switch)
    # This is True where a model learns a regression, but False for a run stored by a release that never scaled labels.
    scale_labels: bool | None = option(None, f.switch)
    # These are the keys, where `data` was given as a dictionary of files.
    site_names: tuple[str, ...] = option((), f.several(f.text))
    # This is True with --l2 0, but False for a run stored by a release that gave every category a feature.
    reference_levels: bool | None = option(None, f.switch)
    # These are the label and the columns of categories of a stored run on one file per node, which it keeps.
    known_categories: tuple[str, ...] = option((), f.several(f.text))

    def check(self) -> None:
        self._check_sites()
        if self.model and self.problem not in PROBLEMS[1:]:
            raise InputError(f"--model needs a loss and data. Pass --problem {', '.join(PROBLEMS[1:-1])} or huber.")
        for name in ("intercept", "free_intercept", "group_l1"):
            if self.model and getattr(self, name):
                raise InputError(
                    f"{f.flag(name)} is for the coefficients of a linear model. Leave it out with --model."
                )
        if self.test is not None and self.problem not in PROBLEMS[1:]:
            raise InputError(f"--test scores a model, so it needs --problem {', '.join(PROBLEMS[1:-1])} or huber.")
        if isinstance(self.test, str) and _names_several_files(self.test):
            raise InputError("--test takes one file, which rank 0 reads. For each node's own rows, give a share.")
        if self.groups and not self.group_l1:
            raise InputError("--groups does nothing without --group-l1. Add that, or leave --groups out.")
        if self.free_intercept and self.problem not in PROBLEMS[1:]:
            raise InputError("--free-intercept is for a model fitted to data. Leave it out.")
        if self.problem in PROBLEMS[1:] and not self.data:
            raise InputError(f"--problem {self.problem} needs data. Pass --data FILE.")
        if self.problem == DISPATCH and (not self.data or self.data_in_memory or self.file_per_node):
            raise InputError("--problem dispatch reads one MATPOWER case file. Pass --data CASE.m.")
        files = [self.data] if isinstance(self.data, str) else self.data or ()
        if self.problem != DISPATCH and any(file.lower().endswith(".m") for file in files):
            raise InputError("--data names a MATLAB script. If it is a MATPOWER case, pass --problem dispatch.")
        if is_code(self.problem) and self.data:
            raise InputError("your own cost reads its own data. Leave out --data.")
        others = [file for file in files if not file.lower().endswith(".npz")]
        if self.problem == "quadratic" and others:
            data = "your data" if self.data_in_memory else f"'{others[0]}'"
            raise InputError(
                f"--problem quadratic, the default, reads A and b from an .npz file, which {data} is not. "
                "To fit a model to it, pass --problem ridge, logistic, softmax or huber."
            )

    def _check_sites(self) -> None:
        if self.positive and self.problem != "logistic":
            raise InputError("--positive makes the label binary, so it needs --problem logistic. Or leave it out.")
        if self.split_by and self.problem not in PROBLEMS[1:]:
            raise InputError(f"--split-by divides a table, so it needs --problem {', '.join(PROBLEMS[1:-1])} or huber.")
        if self.split_by and self.file_per_node:
            raise InputError("--split-by divides one table, but --data names one file per node. Leave it out.")
        count = len(self.data) if isinstance(self.data, tuple) else 0
        if self.site_names and not len(set(self.site_names)) == len(self.site_names) == count:
            raise InputError("the sites' names do not fit the list of files in `data`. Give each file its own name.")

    @property
    def has_regularizers(self) -> bool:
        return any(getattr(self, name) for name in REGULARIZER_OPTIONS)

    @property
    def data_in_memory(self) -> bool:
        return isinstance(self.data, str) and is_object(self.data)

    @property
    def file_per_node(self) -> bool:
        """Whether every node reads only its own file. Otherwise rank 0 reads all data, and sends the nodes rows."""
        return isinstance(self.data, tuple) or _names_several_files(self.data or "")

    @property
    def uses_reference_levels(self) -> bool:
        """Whether one category of each column has no feature. A penalty or a constraint needs them all."""
        return bool(self.reference_levels) and not (self.l2 or self.model or self.has_regularizers)

    def data_file(self, node: int) -> Path:
        """Return the one data file, or a node's own from a list or from a pattern with {rank}."""
        return Path(self.data[node] if isinstance(self.data, tuple) else (self.data or "").replace("{rank}", str(node)))
