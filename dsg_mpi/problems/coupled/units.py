"""Sizes read off the data, so that little depends on the units in which a problem is stated.

An entry of 1e-17 is round-off beside an entry of 1, but not in a row whose entries are all that small. So a size is
always taken from a term, which is an entry times the size of its variable, and compared with the largest term.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.coupled.program import Program

NO_LIMIT = 1e9  # A bound this large usually means no bound, so it says nothing about the variable's size.
ROUND_OFF = 1e-11  # A term below this share of the largest one in its sum says nothing of the size either.
FLOOR = 1e-2  # This share of a sum's smallest term stands in for its size where all terms vanish.


@np.errstate(all="ignore")
def variable_sizes(program: Program, no_limit: float = NO_LIMIT) -> Floats:
    """Return a positive size per variable: its bound, or else what the node's other data suggest, or else 1."""
    bounds = abs(np.array([program.lower, program.upper]))
    sizes = np.where(bounds < no_limit, bounds, 0.0).max(axis=0)
    rows = abs(np.vstack([program.private.A, program.shared.A, program.Q]))
    sides = abs(np.concatenate([program.private.b, program.shared.b, program.c]))
    balancing = (sides + rows @ sizes)[:, None] / rows
    plausible = (balancing > 1 / no_limit) & (balancing < no_limit)
    guess = np.where(plausible, balancing, np.inf).min(axis=0, initial=np.inf)
    forced = abs(np.clip(0.0, program.lower, program.upper))
    return np.maximum(forced, np.where(sizes > 0, sizes, np.where(guess < np.inf, guess, 1.0)))


def shared_terms(program: Program, sizes: Floats) -> Floats:
    """Return the magnitudes of the terms of each shared row, with the right side last."""
    return abs(np.column_stack([program.shared.A * sizes, program.shared.b]))


def cost_terms(program: Program, sizes: Floats) -> Floats:
    return (abs(program.c) + program.Q.diagonal() * sizes) * sizes


@np.errstate(all="ignore")
def size_to_matter(A: Floats, volume: Floats) -> Floats:
    """Return the least size at which each variable makes up the whole volume of some row."""
    return np.fmin.reduce(volume[:, None] / abs(A), axis=0, initial=np.inf)


def guesses_of_units(group: Group, programs: Sequence[Program]) -> Iterator[list[Floats]]:
    """Yield guesses at a unit for each variable of this process's nodes, the likeliest first."""
    yield [variable_sizes(each) for each in programs]
    # Large bounds may be meant, and a variable with none may have to match another node's large term.
    pairs = [(each, variable_sizes(each, NO_LIMIT**2)) for each in programs]
    largest = largest_terms(group, np.hstack([shared_terms(*pair) for pair in pairs]))
    yield [
        np.where(np.isinf(each.upper - each.lower) & (matching < NO_LIMIT**2), matching, sizes)
        for each, sizes in pairs
        for matching in [size_to_matter(each.shared.A, largest)]
    ]
    yield [variable_sizes(each, NO_LIMIT**0.5) for each in programs]  # Smaller bounds may stand for none as well.


class Floors(NamedTuple):
    """The least that an error is divided by. With zero demand or a zero optimum, nothing else gives it a scale."""

    cost: float
    shared: Floats
    private: list[Floats]  # for each node here


def floors_of(group: Group, programs: Sequence[Program]) -> Floors:
    pairs = [(program, variable_sizes(program)) for program in programs]
    shared = _smallest_terms(group, np.hstack([shared_terms(*pair) for pair in pairs]))
    private = [smallest_private_terms(*pair) for pair in pairs]
    # A wide bound must not make the cost look large, so a variable counts only as far as its rows suggest.
    costs = [
        cost_terms(each, np.minimum(sizes, size_to_matter(np.r_[each.shared.A, each.private.A], np.r_[shared, own])))
        for (each, sizes), own in zip(pairs, private, strict=True)
    ]
    cost = _smallest_terms(group, np.concatenate(costs)[None])
    return Floors(FLOOR * cost.item(), FLOOR * shared, [FLOOR * own for own in private])


def smallest_private_terms(program: Program, sizes: Floats) -> Floats:
    return _smallest_terms(Group(), abs(np.column_stack([program.private.A * sizes, program.private.b])))


def largest_terms(group: Group, terms: Floats) -> Floats:
    """Return the largest term of each row over all processes, or 1 for a row of zeros."""
    largest = group.allreduce(lambda: terms.max(axis=1, initial=0.0), lambda a, b: np.maximum(a, b))
    return np.where(largest > 0, largest, 1.0)


def _smallest_terms(group: Group, terms: Floats) -> Floats:
    largest = largest_terms(group, terms)[:, None]
    own = np.c_[largest, np.where(terms > ROUND_OFF * largest, terms, np.inf)].min(axis=1)
    return group.allreduce(lambda: own, lambda a, b: np.minimum(a, b))
