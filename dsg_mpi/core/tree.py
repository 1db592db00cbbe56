"""One rank's place in the tree along which a group passes its values."""

from typing import NamedTuple


class Branch(NamedTuple):
    """The root is rank 0."""

    parent: int
    children: list[int]
    # For each rank at or below this one, in rank order: the child that leads to it, or this rank itself.
    route: list[int]


def binomial_branch(rank: int, size: int) -> Branch:
    """Return a rank's place in the binomial tree, in which the ranks below any rank follow it in order."""
    span = rank & -rank or size
    steps = (1 << level for level in range(size.bit_length()))
    children = [rank + step for step in steps if step < span and rank + step < size]
    route = [child for child in children for _ in range(min(child - rank, size - child))]
    return Branch(rank - span, children, [rank, *route])
