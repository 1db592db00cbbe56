"""Checks of what a method declares: that it takes a prox or batches, is exact, and stays so under what it tolerates."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dsg_mpi.app.checking.trials import ONE_WAY, Trials
from dsg_mpi.app.checking.verdict import Finding
from dsg_mpi.core.node import Condition
from dsg_mpi.runtime.setup.plan import Choice

TARGET, ITERATIONS = 1e-8, 3000
STANDSTILL = 0.9  # A run has stalled if it keeps more than this share of its error over its last two thirds.
SAMPLED_ITERATIONS = 300
NOISE = 0.1  # Batches may add this much error. They add about 0.01 to a plain gradient method's.
SHORT_STEP = "0.03/L"
CONDITIONS: dict[Condition, dict[str, Any]] = {
    Condition.CHANGING_LINKS: {"link_failure": 0.3},
    Condition.PACKET_LOSS: {"packet_loss": 0.3},
    Condition.COMPRESSION: {"compress": "quantize:8"},
    Condition.DIRECTED: {"graph": ONE_WAY},
    Condition.ASYNCHRONY: {"asynchronous": True, "engine": "mpi"},
}


def declarations(trials: Trials, choice: Choice) -> Iterator[Finding]:
    """Yield a finding for each property that the method declares."""
    method = choice.method
    if method.proximal:
        yield _uses_the_prox(trials, choice)
    if method.takes_batches:
        yield _works_with_batches(trials, choice)
    clean = _reaches_optimum(trials, choice, "exact", "On a clean network", "Set `exact = False`", {})
    if not method.exact:
        if clean.status == "ok":
            cure = "If it can rest nowhere else, declare `exact = True`, so that --tol can stop it."
            yield Finding("exact", "note", "It reaches the optimum, but does not declare itself exact.", cure)
        else:
            yield Finding("exact", "ok", "It does not declare itself exact.")
        return
    yield clean
    for condition, options in CONDITIONS.items():
        if condition in method.tolerates and clean.status != "failed" and not method.centralized:
            name, cure = condition.name.lower().replace("_", " "), f"Take Condition.{condition.name} out of `tolerates`"
            yield _reaches_optimum(trials, choice, name, f"With {condition.value}", cure, options)


def _uses_the_prox(trials: Trials, choice: Choice) -> Finding:
    """Check that an exact method reaches the regularized optimum, or that an inexact one reacts to regularizers."""
    where, cure = "With an L1 term and a box of its own at each node", "Take `proximal` off it"
    if choice.method.exact:
        return _reaches_optimum(trials.with_regularizers(), choice, "proximal", where, cure, {})
    # An inexact method need not reach the optimum, but the regularizers must change its result.
    with_regularizers, without = (each.run(iterations=100).solution for each in (trials.with_regularizers(), trials))
    if np.allclose(with_regularizers, without):
        return Finding("proximal", "failed", f"{where}, it moves as without them.", f"{cure}; or call node.prox.")
    return Finding("proximal", "ok", f"{where}, it heeds them.")


def _works_with_batches(trials: Trials, choice: Choice) -> Finding:
    """Check that batches add little error, or none if the method is exact and variance-reduced."""
    if choice.method.exact and choice.method.variance_reduced:
        cure = "Take `variance_reduced` off it"
        return _reaches_optimum(trials.with_batches(), choice, "batches", "With batches", cure, {})
    runs = (each.run(iterations=SAMPLED_ITERATIONS) for each in (trials.with_batches(), trials))
    noisy, clean = (np.inf if run.relative_error is None else run.relative_error for run in runs)
    detail = f"After {SAMPLED_ITERATIONS} iterations, its error is {noisy:.1e} with batches and {clean:.1e} without."
    if noisy <= clean + NOISE:
        return Finding("batches", "ok", detail)
    return Finding("batches", "failed", detail, "Take `takes_batches` off it; or shorten its step.")


def _reaches_optimum(
    trials: Trials, choice: Choice, name: str, where: str, cure: str, options: dict[str, Any]
) -> Finding:
    """Check that a run with these options reaches the optimum. `where` describes the run in the finding."""
    options = options | {"target_error": TARGET, "iterations": ITERATIONS}
    result, at = trials.run(**options), ""
    if result.status == "diverged" and choice.takes_step:
        # Exactness concerns a method's fixed point. A long step may keep it from converging, so try a short one.
        result, at = trials.run(**options, step=SHORT_STEP), f" at the step {SHORT_STEP}, though its own diverges,"
    if result.status == "converged":
        return Finding(
            name,
            "note" if at else "ok",
            f"{where},{at} it reaches error {TARGET:g} in {result.rounds_to_target:,} rounds.",
        )
    errors = result.history["relative_error"]
    if result.status == "diverged":
        return Finding(name, "failed", f"{where}, it diverges.", f"{cure}; or correct the update or its step.")
    last, earlier = errors[-len(errors) // 6 :].max(), errors[len(errors) // 6 : len(errors) // 3].max()
    if last > STANDSTILL * earlier:
        return Finding(name, "failed", f"{where}, its error stays at {last:.1e}.", f"{cure}; or correct the update.")
    detail = f"{where}, its error is {errors[-1]:.1e} after {ITERATIONS:,} iterations and still falling."
    return Finding(name, "note", detail, "That decides nothing; try a longer step.")
