"""Compare each of the paper's claims with what the runs gave, and give a verdict on it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dsg_mpi.app.studies import paper
from dsg_mpi.app.studies.paper import BASELINE, Case
from dsg_mpi.results.sweeps.spread import Spread
from dsg_mpi.results.tables import Table

# What section 5 reports at each size: the baseline's iterations, DSG's, and the saving in per cent.
REPORTED = {30: (560, 340, 40), 100: (1150, 650, 43)}
COUNT_FACTOR = 1.5  # The paper gives one instance, and instances differ by more than this factor.
SAVING_POINTS = 10  # the percentage points by which our saving may fall short of the paper's
LARGEST_STEP_BELOW = 0.6  # In units of 1/L. It lies just below twice 1/(3L), which is among the steps tried.

REPRODUCED, NOT_REPRODUCED, UNDECIDED = "reproduced", "not reproduced", "undecided"
OURS, NO_CLAIM = "our method", "no claim"
NOTES = (
    f"Iterations are those to mean relative error {paper.TARGET}. A run that never reached it counts as infinite in "
    "the median and the range. A negative saving means more iterations than the baseline on the same instance.",
    f"A count is reproduced if our median is within a factor {COUNT_FACTOR} of the paper's, and a saving if our median "
    f"is at most {SAVING_POINTS} points lower; failing that, the verdict gives the instances that meet the same test. "
    "1/(3L) stands as the largest step if twice that step fails.",
    "dsg follows the step rule derived in section 3.2, and dsg-printed the one displayed in section 3.1. "
    "dsg-balanced and auto are this project's, not the paper's, and have no convergence proof.",
)


@dataclass(frozen=True)
class Claim:
    """One row of the table of claims."""

    nodes: int
    key: str  # a stable name, for programs that read reproduce.json
    subject: str
    reported: str
    verdict: str
    instances: int
    spread: Spread | None = None
    pattern: str = ",.0f"
    held: int | None = None  # instances on which the claim held, if the paper makes one

    def to_json(self) -> dict[str, Any]:
        facts = {name: value for name, value in vars(self).items() if name != "pattern"}
        return facts | {"spread": self.spread and self.spread.to_json()}


def judge(cases: Sequence[Case]) -> list[Claim]:
    """Return the claims with their verdicts, for each number of nodes."""
    sizes = dict.fromkeys(case.nodes for case in cases)
    return [claim for n in sizes for claim in _claims([case for case in cases if case.nodes == n])]


def _claims(cases: Sequence[Case]) -> Iterator[Claim]:
    """Yield the claims for instances that all have the same number of nodes."""
    baseline, spectral, saving = REPORTED.get(cases[0].nodes, (None, None, None))
    yield _count(cases, BASELINE, "baseline at 1/(3L): iterations", baseline)
    for method in paper.PAPER_RULES:
        yield _count(cases, method, f"{method}: iterations", spectral)
        yield _saving(cases, method, saving)

    long_runs = [case.trials[BASELINE, paper.step_setting(paper.LONG_STEP)].status for case in cases]
    yield _outcome(cases, "baseline/diverges", f"baseline at {paper.LONG_STEP}", "diverges", long_runs)
    yield _largest_step(cases)
    for method in paper.PAPER_RULES:
        settings = {"3L/10": ""} | {f"L/{c}": paper.safeguard_setting(c) for c in paper.SAFEGUARD_DIVISORS}
        for bound, setting in settings.items():
            statuses = [case.trials[method, setting].status for case in cases]
            yield _outcome(
                cases, f"{method}/converges/{bound}", f"{method}, sigma_min = {bound}", "converges", statuses
            )

    best = Spread.of(map(paper.fewest_iterations, cases))
    yield Claim(
        cases[0].nodes, "baseline/tuned", "baseline at its best step: iterations", "-", NO_CLAIM, len(cases), best
    )
    for method in paper.OUR_METHODS:
        yield _count(cases, method, f"{method}: iterations", None)
        yield _saving(cases, method, None)


def _count(cases: Sequence[Case], method: str, subject: str, reported: int | None) -> Claim:
    """Judge the number of iterations that a method needs."""
    counts = [case.count(method) for case in cases]
    about, spread = (cases[0].nodes, f"{method}/iterations", subject), Spread.of(counts)
    if reported is None:
        return Claim(*about, "-", _unclaimed(method), len(cases), spread)
    low, high = reported / COUNT_FACTOR, reported * COUNT_FACTOR
    held = sum(count is not None and low <= count <= high for count in counts)
    verdict = _by_median(low <= spread.median <= high, held, len(cases))
    if spread.failed and _stopped_early(cases, method, high):
        verdict = UNDECIDED
    return Claim(*about, f"{reported:,}", verdict, len(cases), spread, held=held)


def _saving(cases: Sequence[Case], method: str, reported: int | None) -> Claim:
    """Judge the share of the baseline's iterations that a method saves."""
    savings = [saving(case, method) for case in cases]
    # Spread counts a failure as the largest value, but the worst saving is the smallest. So the signs are flipped.
    worst = Spread.of(-value for value in savings)
    spread = Spread(-worst.median, -worst.high, -worst.low, worst.failed, worst.count)
    about = cases[0].nodes, f"{method}/saving", f"{method}: saving"
    if reported is None:
        return Claim(*about, "-", _unclaimed(method), len(cases), spread, ".0%")
    least = (reported - SAVING_POINTS) / 100
    held = sum(value >= least for value in savings)
    verdict = _by_median(spread.median >= least, held, len(cases))
    if verdict != REPRODUCED and _stopped_early(cases, BASELINE, math.inf):
        verdict = UNDECIDED
    return Claim(*about, f"{reported}%", verdict, len(cases), spread, ".0%", held)


def saving(case: Case, method: str) -> float:
    """Return the share of the baseline's iterations that the method saved.

    If the baseline reached its limit on iterations, this is a lower bound.
    """
    count, baseline = case.count(method), case.trials[BASELINE, ""]
    if count is None:
        return -math.inf
    return 1 - count / max(baseline.iterations_to_target or baseline.iterations, 1)


def _outcome(cases: Sequence[Case], key: str, subject: str, reported: str, statuses: Sequence[str]) -> Claim:
    """Judge the claim that a method "converges" or "diverges", from each instance's status."""
    expected = {"converges": "converged", "diverges": "diverged"}[reported]
    held, unfinished = statuses.count(expected), statuses.count("max_iterations")
    verdict = _by_instances(held, len(cases))
    if unfinished:
        # Running out of iterations shows neither convergence nor divergence.
        refuted = held + unfinished < len(cases)
        verdict = f"{verdict}, {unfinished} undecided" if refuted else f"{UNDECIDED} on {unfinished}"
    return Claim(cases[0].nodes, key, subject, reported, verdict, len(cases), held=held)


def _largest_step(cases: Sequence[Case]) -> Claim:
    """Judge the claim that 1/(3L) is the largest step at which the baseline works."""
    largest = [max(paper.working_steps(case), default=None) for case in cases]
    held = sum(step is not None and 1 / 3 <= step < LARGEST_STEP_BELOW for step in largest)
    verdict = _by_instances(held, len(cases))
    cut_short = any(
        trial.status == "max_iterations" and step >= 1 / 3 and (top or 0) < LARGEST_STEP_BELOW
        for case, top in zip(cases, largest, strict=True)
        for step, trial in case.baseline_steps.items()
    )
    about = cases[0].nodes, "baseline/largest-step", "baseline: largest step that works, times L", "0.33"
    return Claim(*about, UNDECIDED if cut_short else verdict, len(cases), Spread.of(largest), ".2f", held)


def _stopped_early(cases: Sequence[Case], method: str, needed: float) -> bool:
    """Return whether --iterations ended a run before the count that would settle the claim."""
    trials = [case.trials[method, ""] for case in cases]
    return any(trial.status == "max_iterations" and trial.iterations < needed for trial in trials)


def _unclaimed(method: str) -> str:
    """Return the verdict for a row about which the paper claims nothing."""
    return OURS if method in paper.OUR_METHODS else NO_CLAIM


def _by_median(median_holds: bool, held: int, instances: int) -> str:
    if median_holds:
        return REPRODUCED
    return f"only on {held} of {instances}" if held else NOT_REPRODUCED


def _by_instances(held: int, instances: int) -> str:
    return _by_median(held == instances, held, instances)


def claims_table(claims: Sequence[Claim]) -> Table:
    table = [["n", "claim", "paper", "our median", "our range", "verdict"]]
    for claim in claims:
        ours = [f"{claim.held} of {claim.instances}", "-"]
        if claim.spread:
            ours = [claim.spread.median_text(claim.pattern), claim.spread.range_text(claim.pattern)]
        table.append([str(claim.nodes), claim.subject, claim.reported, *ours, claim.verdict])
    return table
