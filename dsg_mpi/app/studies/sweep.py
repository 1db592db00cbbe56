"""A sweep's runs: every method at every setting, in every case and on every seed."""

import itertools
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from dsg_mpi.app.studies.prepared import PreparedInstance, run_on_ranks
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import Objects
from dsg_mpi.core.options.run import RunOptions, step_over_lipschitz
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.model import Result
from dsg_mpi.results.sweeps.goal import Goal
from dsg_mpi.results.sweeps.grid import Step, Value
from dsg_mpi.results.sweeps.rows import OWN_STEP, Row, case_name, outcome
from dsg_mpi.runtime.job.model import Interrupted


@dataclass(frozen=True)
class Case:
    """One graph, with one value of each varied option. Methods are tuned for each case separately."""

    graph: str
    options: dict[str, Value]
    experiment: Experiment
    objects: Objects = field(default_factory=dict)

    @property
    def name(self) -> str:
        return case_name(self.graph, self.options)


@dataclass(frozen=True)
class Candidate:
    """One method at one setting."""

    label: str  # the method as the user named it
    method: str  # as an experiment names it, with the varied settings
    takes_step: bool
    step: Step
    settings: dict[str, Value]


class Task(NamedTuple):
    """One run of a sweep."""

    case: Case
    seed: int
    candidate: Candidate


@dataclass(frozen=True)
class Sweep:
    """A grid of runs, numbered by case, then seed, then candidate. An instance is a case with a seed."""

    cases: list[Case]
    seeds: tuple[int, ...]
    steps: tuple[Step, ...]
    candidates: list[Candidate]
    best_by: str | None = None

    @property
    def goal(self) -> Goal:
        return Goal.of(self.options, best_by=self.best_by)

    @property
    def options(self) -> RunOptions:
        return self.cases[0].experiment.run

    @property
    def size(self) -> int:
        return len(self.cases) * len(self.seeds) * len(self.candidates)

    def task(self, number: int) -> Task:
        """Return the run with this number."""
        instance, candidate = divmod(number, len(self.candidates))
        case, seed = divmod(instance, len(self.seeds))
        return Task(self.cases[case], self.seeds[seed], self.candidates[candidate])

    def by_instance(self, numbers: Iterable[int]) -> list[list[int]]:
        """Return the runs' numbers, which must be in order, grouped by their instance."""
        return [list(group) for _, group in itertools.groupby(numbers, lambda number: number // len(self.candidates))]

    def prepare(self, case: Case, seed: int, request: StopRequest) -> PreparedInstance:
        """Set up one instance, with each method at its first setting."""
        firsts = {each.label: each for each in reversed(self.candidates)}.values()
        # A step of the grid is used, since a method's own default may need an L that the costs lack.
        step = next((each.step for each in self.candidates if each.takes_step), None)
        methods = list(dict.fromkeys(each.method for each in firsts))[::-1]
        return PreparedInstance(case.experiment.changed(seed=seed, step=step, method=methods), request, case.objects)

    def row(self, number: int, instance: PreparedInstance, result: Result) -> Row:
        """Return the row for a finished run."""
        case, seed, candidate = self.task(number)
        value = result.parameters.get("alpha")
        if multiple := step_over_lipschitz(candidate.step):
            value = multiple / (result.constants.get("lipschitz") or instance.lipschitz)
        elif candidate.step:
            value = float(candidate.step)
        step = str(candidate.step or OWN_STEP) if candidate.takes_step else None
        about = case.graph, instance.nodes, instance.spectral_gap, seed, candidate.label, step, value
        return Row(
            *about, **outcome(result), error_kind=instance.error_kind, options=case.options, settings=candidate.settings
        )

    def to_json(self) -> dict[str, Any]:
        graphs = list(dict.fromkeys(case.graph for case in self.cases))
        grid = {"graphs": graphs, "steps": list(self.steps), "seeds": list(self.seeds)}
        grid["cases"] = [{"graph": case.graph, "options": case.options} for case in self.cases]
        grid["candidates"] = list(map(vars, self.candidates))
        stored = {"grid": grid, "experiments": {case.name: case.experiment.to_mapping() for case in self.cases}}
        return stored | ({"best_by": self.best_by} if self.best_by else {})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        grid, experiments = stored["grid"], map(Experiment.from_mapping, stored["experiments"].values())
        cases = [Case(**case, experiment=each) for case, each in zip(grid["cases"], experiments, strict=True)]
        candidates = [Candidate(**each) for each in grid["candidates"]]
        return cls(cases, tuple(grid["seeds"]), tuple(grid["steps"]), candidates, stored.get("best_by"))


class Runner:
    """Makes runs in this process. It keeps the latest instance, which the next run is likely to share."""

    def __init__(self, sweep: Sweep, request: StopRequest) -> None:
        self._sweep, self._request = sweep, request
        self._instances: dict[tuple[str, int], PreparedInstance] = {}

    def run(self, number: int) -> Row:
        case, seed, candidate = self._sweep.task(number)
        if (case.name, seed) not in self._instances:
            self._instances.clear()
            self._instances[case.name, seed] = self._sweep.prepare(case, seed, self._request)
        instance = self._instances[case.name, seed]
        return self._sweep.row(number, instance, instance.run(candidate.method, step=candidate.step))


def rows_on_ranks(
    sweep: Sweep, numbers: list[int], request: StopRequest, launching: Mapping[str, Any]
) -> Generator[tuple[int, Row], None, None]:
    """Make these runs on real ranks, and yield each one's number and row."""
    for group in sweep.by_instance(numbers):
        case, seed, _ = sweep.task(group[0])
        instance, candidates = sweep.prepare(case, seed, request), {n: sweep.task(n).candidate for n in group}
        # Launching costs more than most runs, so the methods that share a step share a launch.
        for step in dict.fromkeys(each.step for each in candidates.values()):
            if request.signal:
                raise Interrupted(request.signal)
            wanted = {number: each.method for number, each in candidates.items() if each.step == step}
            methods = list(dict.fromkeys(wanted.values()))
            runs, stopped = run_on_ranks(
                instance.experiment.changed(method=methods, step=step), case.objects, launching
            )
            done = dict(zip(methods, runs, strict=False))
            yield from ((n, sweep.row(n, instance, done[method])) for n, method in wanted.items() if method in done)
            if stopped:
                raise Interrupted(stopped)
