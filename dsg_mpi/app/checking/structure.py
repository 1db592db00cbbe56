"""Checks that need no optimum: a method repeats, agrees across engines, keeps to its neighbours, and resumes."""

import tempfile

import networkx as nx
import numpy as np

from dsg_mpi.app.checking.trials import Trials, cost
from dsg_mpi.app.checking.verdict import Finding
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.results.model import Result

ITERATIONS = 40
EARLY = 12  # Steps that adapt amplify rounding, so the engines are compared this soon.
ROUNDING = 1e-7  # the relative difference that is allowed between the engines
SILENCE = 5.0  # the seconds after which ranks that wait for each other time out
PATH = 48  # the nodes of the path graph in `one_hop_per_round`

USE_HELPERS = (
    "In one process a vector is (n, d) and a number is (n, 1); on a rank they are (d,) and a float. Use node.dot, "
    "node.norm, node.where and node.sum_links in place of NumPy's sums and norms, and of `if` on a node's own value."
)


def _same(a: Result, b: Result) -> bool:
    """Return whether two runs made the same rounds and ended in the same iterates, bit for bit."""
    assert a.iterates is not None and b.iterates is not None
    return a.rounds == b.rounds and np.array_equal(a.iterates, b.iterates, equal_nan=True)


def repeats(trials: Trials) -> Finding:
    """Check that two runs with the same seed are identical."""
    if _same(trials.run(iterations=ITERATIONS), trials.run(iterations=ITERATIONS)):
        return Finding("repeats", "ok", "Two runs with one seed give the same bits.")
    cure = "Draw from node.random or node.shared_random, and keep nothing in the class or the module."
    return Finding("repeats", "failed", "Two runs with one seed differ.", cure)


def engines_agree(trials: Trials) -> Finding:
    """Check that real ranks send the same messages as one process, and reach the same iterates up to rounding."""
    here = trials.run(iterations=EARLY)
    # A method that skips rounds may make none early on.
    length = EARLY if here.rounds >= EARLY / 2 else 10 * EARLY
    here = trials.run(iterations=length)
    try:
        there = trials.run(iterations=length, engine="mpi", timeout=SILENCE)
    except RunError as error:
        if "time-out" not in str(error):
            return Finding("engines agree", "failed", f"It fails on real ranks: {error}", USE_HELPERS)
        there = None
    if there is None or there.rounds != here.rounds or there.traffic.bytes != here.traffic.bytes:
        found = "wait for each other for ever" if there is None else "send other messages than in one process"
        cure = "All nodes must make the same rounds. Decide on one by a counter in the state, or by node.shared_random."
        return Finding("engines agree", "failed", f"On real ranks the nodes {found}.", cure)
    assert here.iterates is not None and there.iterates is not None
    with np.errstate(all="ignore"):
        apart = float(np.linalg.norm(here.iterates - there.iterates) / (np.linalg.norm(here.iterates) or 1))
    detail = f"After {length} iterations, real ranks and one process differ by {apart:.0e} of the iterates."
    return (
        Finding("engines agree", "ok", detail)
        if apart <= ROUNDING
        else Finding("engines agree", "failed", detail, USE_HELPERS)
    )


def one_hop_per_round(trials: Trials) -> Finding:
    """Check that information travels at most one hop per round.

    On a path graph, this changes the first node's cost, and finds the farthest node whose iterate changes.
    """
    costs, graph = [cost(node) for node in range(PATH)], nx.path_graph(PATH)
    for iterations in (1, 2, 3, 5, 8, 13, 21, 34):
        options = {"graph": graph, "iterations": iterations, "reference": False}
        before, after = trials.run(costs=costs, **options), trials.run(costs=[cost(0, seed=1), *costs[1:]], **options)
        assert before.iterates is not None and after.iterates is not None
        alike = (before.iterates == after.iterates) | (np.isnan(before.iterates) & np.isnan(after.iterates))
        reach = int(np.flatnonzero(~alike.all(axis=1)).max(initial=0))
        if reach > (rounds := max(before.rounds, after.rounds)):
            detail = f"After {counted(rounds, 'round')}, one node's cost has moved a node {reach} hops away."
            return Finding("one hop a round", "failed", detail, f"Something sums over all nodes. {USE_HELPERS}")
    return Finding("one hop a round", "ok", "A change to one node's cost spreads no faster than messages.")


def resumes(trials: Trials) -> Finding:
    """Check that a run that is stopped and resumed ends exactly as an unbroken one does."""
    cure = "Keep all that changes in the state's fields, as arrays and numbers, and nothing in `self`."
    whole = trials.run(iterations=ITERATIONS)
    for stop in (7, 18):
        with tempfile.TemporaryDirectory() as folder:
            try:
                trials.run(iterations=stop, out=folder)
            except InputError as error:
                return Finding("resumes", "failed", f"It cannot be saved: {str(error).partition('. ')[0]}.", cure)
            if not _same(whole, trials.run(iterations=ITERATIONS, out=folder, resume=True)):
                return Finding(
                    "resumes", "failed", f"A run resumed at iteration {stop} differs from an unbroken one.", cure
                )
    return Finding("resumes", "ok", "A resumed run ends in the bits of an unbroken one.")
