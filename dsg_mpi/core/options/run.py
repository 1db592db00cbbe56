"""The options that describe the methods, and how they are run."""

import re
from dataclasses import dataclass
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option
from dsg_mpi.core.options.method_names import METHODS, require_known
from dsg_mpi.core.options.references import is_code, split_settings, with_settings

MEASURES = ("objective", "objective-gap", "gradient-norm")
DEFAULT_SAMPLES = 100
DEFAULT_EPOCHS = 10
ENDLESS = 10**9  # the limit on iterations of a run that ends by its number of epochs


def method_list(value: Any) -> tuple[str, ...]:
    """Split a list of methods, which may be one text with commas."""
    if isinstance(value, str):
        value = re.split(r",(?!\s*[\d.][\d.e+-]*\s*(?:[,@]|$))", value)  # The comma in @safeguards=1,100 stays.
    return f.several(f.text)(value)


def _methods(value: Any) -> tuple[str, ...]:
    names = []
    for name, settings in map(split_settings, method_list(value)):
        if not is_code(name):
            require_known(name := name.lower())
        names.append(with_settings(name, settings))
    if not names or len(set(names)) < len(names):
        raise ValueError("one or more methods, each named once or with settings of its own")
    return tuple(names)


def _measures(value: Any) -> tuple[str, ...]:
    names = [name if is_code(name) else name.lower().replace("_", "-") for name in f.several(f.text)(value)]
    if not all(is_code(name) or name in MEASURES for name in names):
        raise ValueError(f"among {', '.join(MEASURES)}, or your own function as FILE.py:NAME")
    return tuple(dict.fromkeys(names))


def step_over_lipschitz(step: float | str | None) -> float | None:
    """Return c for a step that equals c/L, such as 0.5/L or 10/(3L). Return None for a plain number."""
    match = re.fullmatch(r"([^/]+)/(?:L|\((.+?)\*?L\))", str(step).replace(" ", "").upper())
    return f.positive(f.positive(match[1]) / f.positive(match[2] or 1)) if match else None


def parse_step(value: Any) -> float | str:
    """Parse a step, which is a number or a multiple of 1/L. The latter stays text until L is known."""
    try:
        return str(value).strip() if step_over_lipschitz(value) else f.number(1e-300, above=True)(value)
    except ValueError:
        raise ValueError("a positive number, or a multiple of 1/L such as 0.5/L or 10/(3L)") from None


def _safeguards(value: Any) -> str | tuple[float, float]:
    if str(value).strip().lower() in ("paper", "theory"):
        return str(value).strip().lower()
    try:
        low, high = f.several(f.positive)(value)
        if low <= high:
            return low, high
    except ValueError:
        pass
    raise ValueError("paper, theory, or bounds MIN,MAX on the inverse step with 0 < MIN <= MAX")


@dataclass(frozen=True, eq=False, repr=False)
class RunOptions(Options):
    """The options that choose the methods, when they stop, and what is measured and saved."""

    title = "the run"

    method: tuple[str, ...] = option(
        (),
        _methods,
        "NAME[@KEY=VALUE],...",
        f"the algorithm: {', '.join(METHODS)}, or FILE.py:CLASS; several run in turn, as in auto,nids@step=0.5/L "
        "(default: dsg; auto with L1 terms, constraints, shared resources, a non-convex problem, "
        "a cost with no L or one that changes; with --batch-size, one that suits it)",
    )
    step: float | str | None = option(
        None,
        parse_step,
        "ALPHA",
        "the step size: a number, or a multiple of 1/L such as 0.5/L; for dsg, the first step",
    )
    safeguards: str | tuple[float, float] = option(
        "paper", _safeguards, "paper|theory|MIN,MAX", "bounds on dsg's inverse step"
    )
    lipschitz: float | None = option(
        None, f.positive, "L", "the largest curvature of any node's cost (default: taken from the costs)"
    )
    convexity: float | None = option(
        None, f.positive, "MU", "the least curvature of any node's cost (default: taken from the costs)"
    )
    seed: int = option(
        0, f.integer(0), "S", "the random seed of the graph, the costs, the split, the impairments and the methods"
    )
    iterations: int = option(100_000, f.integer(0), "K", "the largest number of iterations to run")
    batch_size: int | None = option(
        None, f.integer(1), "B", "take each gradient from at most B of a node's rows; --tol is then 0 unless given"
    )
    epochs: float | None = option(
        None,
        f.positive,
        "E",
        f"with --batch-size, stop after E passes over the rows (default: {DEFAULT_EPOCHS}, if no other end is set)",
    )
    change_every: int | None = option(
        None,
        f.integer(1),
        "K",
        f"every K iterations, move on to each cost's at(t) for the next sample t (default: {DEFAULT_SAMPLES} samples)",
    )
    prediction: int | None = option(
        None, f.integer(0), "P", "spend the first P of each sample's K iterations on an extrapolation of the costs"
    )
    tol: float = option(
        1e-6, f.number(0, 1), "T", "the tolerance of the nodes' own stopping test; with 0, all --iterations are run"
    )
    target_error: float | None = option(None, f.positive, "E", "stop at this mean relative error, in place of --tol")
    non_convex: bool | None = option(
        None, f.switch, "", "seek no optimum, and record the objective and the gradient norm (default: for a model)"
    )
    reference: bool = option(True, f.switch, "", "compute the optimum, to measure errors against")
    full_reference: bool = option(False, f.switch, "", "seek the optimum even if that takes longer than the run")
    observer: bool = option(
        True, f.switch, "", "record the history; without it, nodes talk only to their neighbours as they iterate"
    )
    private: bool | None = option(
        None, f.switch, "", "keep every message on the graph's links, in set-up and reports too, and seek no optimum"
    )
    # The default is None, which is not stored, so that a sweep that was stored without this option still resumes.
    audit: bool | None = option(
        None,
        f.switch,
        "",
        "watch every MPI call from outside, and fail if the iterations leave the graph's links; needs a C compiler",
    )
    measure: tuple[str, ...] = option(
        (), _measures, "NAME,...", f"add to the history: {', '.join(MEASURES)}, or your own FILE.py:FUNCTION"
    )
    measure_every: int | None = option(None, f.integer(1), "K", "iterations between measures (default: sparse)")
    check_gradient: bool = option(True, f.switch, "", "check your own cost's gradient and prox against its values")
    engine: str = option(
        "mpi",
        f.choice("mpi", "local"),
        "mpi|local",
        "mpi runs one rank per node, and local runs all nodes in one process",
    )
    fuse: bool = option(
        True,
        f.switch,
        "",
        "fuse the array operations of built-in methods for speed; without it, they run as your own methods do",
    )
    placement: str = option(
        "auto", f.choice("auto", "graph", "rank"), "auto|graph|rank", "how nodes are assigned to several hosts"
    )
    timeout: float = option(
        300.0, f.number(), "SECONDS", "fail if a neighbour is silent for this long; 0 waits for ever"
    )
    checkpoint: bool = option(True, f.switch, "", "write a checkpoint when a method ends or is interrupted")
    checkpoint_every: int | None = option(None, f.integer(1), "K", "also write a checkpoint every K iterations")
    checkpoint_seconds: float | None = option(None, f.positive, "S", "also write a checkpoint about every S seconds")

    def check(self) -> None:
        if self.prediction and self.prediction >= (self.change_every or 0):
            raise InputError("--prediction must be less than --change-every, to leave an iteration for the true cost.")
        if self.change_every and (self.asks_accuracy or "objective-gap" in self.measure):
            raise InputError(
                "with --change-every the optimum moves, so there is no --tol, --target-error or objective gap. "
                "Leave that out; the history has the tracking error and the regret."
            )
        if self.non_convex:
            for asked, name, cure in (
                (self.target_error, "--target-error", "Use --tol, --iterations or --epochs"),
                (self.full_reference, "--full-reference", "Leave it out"),
                ("objective-gap" in self.measure, "the objective gap", "Leave it out; the objective is recorded"),
            ):
                if asked:
                    raise InputError(f"{name} needs the optimum, and none is sought for a non-convex problem. {cure}.")
            object.__setattr__(self, "reference", False)
        if self.target_error and not (self.reference and self.observer):
            raise InputError(
                "--target-error needs the reference optimum and the observer. Switch them on, or use --tol."
            )
        if self.audit and self.engine == "local":
            raise InputError("--audit watches MPI calls, and --engine local makes none. Use --engine mpi.")
        if self.epochs and not self.batch_size:
            raise InputError("--epochs counts passes in batches. Add --batch-size B, or use --iterations.")
        if self.full_reference and not self.reference:
            raise InputError("--full-reference contradicts --no-reference. Leave one of them out.")
        if (self.measure or self.measure_every) and not self.observer:
            raise InputError("--measure adds to the history, which --no-observer switches off. Leave one of them out.")
        if "objective-gap" in self.measure and not self.reference:
            raise InputError("the objective gap needs the optimum. Leave out --no-reference, or measure the objective.")
        if not self.checkpoint and (self.checkpoint_every or self.checkpoint_seconds):
            raise InputError("--no-checkpoint contradicts a checkpoint interval. Leave one of them out.")

    @property
    def asks_accuracy(self) -> bool:
        """Whether the run should stop at some accuracy, and not only after some length."""
        return bool(self.tol or self.target_error)
