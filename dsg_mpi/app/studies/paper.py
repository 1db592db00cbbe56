"""Section 5 of the paper: the runs made on one instance, to test what it reports."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dsg_mpi.app.studies.prepared import PreparedInstance
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.results.model import Result

TARGET = 0.01
SIGMA_MAX = 1e8
BASELINE = "tracking"  # Its default step is the paper's 1/(3L).
PAPER_RULES = ("dsg", "dsg-printed")
OUR_METHODS = ("dsg-balanced", "auto")
METHODS = (BASELINE, *PAPER_RULES, *OUR_METHODS)
LONG_STEP = "10/(3L)"
SAFEGUARD_DIVISORS = (10, 100)  # Section 3.1 suggests σ_min = L/c for any c between these.
STEPS_EACH_WAY = 16  # the most steps tried on either side of 1/(3L), each √2 from the last


@dataclass(frozen=True)
class Trial:
    """One run: a line of runs.csv."""

    nodes: int
    seed: int
    spectral_gap: float | None
    engine: str
    method: str
    setting: str  # empty for the method's defaults, which are the paper's
    status: str
    iterations: int
    iterations_to_target: int | None  # the first crossing, if the run also ended on the target
    relative_error: float | None


@dataclass
class Case:
    """One instance, and how each run on it went."""

    experiment: Experiment
    nodes: int
    spectral_gap: float | None
    trials: dict[tuple[str, str], Trial] = field(default_factory=dict)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)  # iterations and errors
    baseline_steps: dict[float, Trial] = field(default_factory=dict)  # by the step times L

    @property
    def seed(self) -> int:
        return self.experiment.run.seed

    def count(self, method: str, setting: str = "") -> int | None:
        """Return the iterations that a run took to reach the target, or None if it never did."""
        return self.trials[method, setting].iterations_to_target

    def trial(self, result: Result, setting: str = "", engine: str = "local") -> Trial:
        """Return the line of runs.csv for a run on this instance."""
        count = result.iterations_to_target if result.status == "converged" else None
        outcome = result.status, result.iterations, count, result.relative_error
        return Trial(self.nodes, self.seed, self.spectral_gap, engine, result.method, setting, *outcome)


def paper_experiment(nodes: int, seed: int, iterations: int) -> Experiment:
    """Return the experiment of section 5, for one size and seed."""
    settings = {"graph": "geometric", "weights": "paper", "problem": "quadratic", "dimension": 10}
    run = {"method": METHODS, "target_error": TARGET, "iterations": iterations, "engine": "local", "checkpoint": False}
    return Experiment.from_mapping({"nodes": nodes, "seed": seed, **settings, **run})


def step_setting(step: str) -> str:
    return f"step {step}"


def safeguard_setting(divisor: int) -> str:
    return f"sigma_min L/{divisor}"


def run_case(instance: PreparedInstance) -> Case:
    """Make all runs on one instance, including the search over the baseline's steps."""
    case = Case(instance.experiment, instance.nodes, instance.spectral_gap)

    def attempt(method: str, setting: str = "", **options: Any) -> Trial:
        result = instance.run(method, **options)
        if not setting:
            case.curves[method] = result.history["iteration"], result.history["relative_error"]
        case.trials[method, setting] = case.trial(result, setting)
        return case.trials[method, setting]

    for method in METHODS:
        attempt(method)
    attempt(BASELINE, step_setting(LONG_STEP), step=LONG_STEP)
    for method in PAPER_RULES:
        for divisor in SAFEGUARD_DIVISORS:
            attempt(method, safeguard_setting(divisor), safeguards=(instance.lipschitz / divisor, SIGMA_MAX))

    case.baseline_steps[1 / 3] = case.trials[BASELINE, ""]
    # Raise the step until the baseline fails, to find the largest step that works.
    for multiple, step in _steps_to_try(+1):
        trial = case.baseline_steps[multiple] = attempt(BASELINE, step_setting(step), step=step)
        if trial.iterations_to_target is None:
            break
    # Lower the step until the baseline is clearly slower than its best, to find the fastest step.
    for multiple, step in _steps_to_try(-1):
        trial = case.baseline_steps[multiple] = attempt(BASELINE, step_setting(step), step=step)
        fewest = fewest_iterations(case)
        if fewest is not None and (trial.iterations_to_target or trial.iterations) > 1.2 * fewest:
            break
    return case


def _steps_to_try(direction: int) -> Iterator[tuple[float, str]]:
    """Yield steps ever further above (+1) or below (−1) 1/(3L), each as its multiple of 1/L and as text."""
    for index in range(1, STEPS_EACH_WAY + 1):
        multiple = float(f"{2 ** (direction * index / 2) / 3:.3g}")
        yield multiple, f"{multiple}/L"


def working_steps(case: Case) -> dict[float, int]:
    """Return the baseline's iterations at each step that reached the target, by the step times L."""
    counts = {step: trial.iterations_to_target for step, trial in case.baseline_steps.items()}
    return {step: count for step, count in counts.items() if count is not None}


def fewest_iterations(case: Case) -> int | None:
    """Return the baseline's iterations at its best step."""
    return min(working_steps(case).values(), default=None)


def typical_cases(cases: Sequence[Case]) -> list[Case]:
    """Return for each size the instance with the baseline's median count. No other method affects the choice."""
    typical = []
    for n in dict.fromkeys(case.nodes for case in cases):
        ranked = sorted((case for case in cases if case.nodes == n), key=lambda c: c.count(BASELINE) or float("inf"))
        typical.append(ranked[(len(ranked) - 1) // 2])
    return typical
