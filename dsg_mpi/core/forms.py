"""The forms in which a cost's curvature matrix can be held (full, in blocks or diagonal), and their arithmetic."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats

FORMS = ("full", "features", "diagonal")
# Past these sizes, inverting a matrix takes longer than the iterations that it saves.
WIDEST = 2000
WIDEST_OVER_CLASSES = 1000  # The limit is lower with several classes, where one shared block can serve instead.

SINGULAR = 1e-13  # A pivot below this share of its diagonal entry counts as rounding error.
RIDGE = 1e-7  # the share of its own diagonal that is added to a singular matrix
LEAST_CURVATURE = 1e-24  # A coordinate without curvature is given this share of the largest.


@dataclass(frozen=True)
class Form(ABC):
    """A way to hold symmetric positive semidefinite matrices that act on x. Each matrix is one row of an array."""

    name: str
    width: int

    @property
    @abstractmethod
    def entries(self) -> int:
        """The length of the row that holds one matrix."""

    @abstractmethod
    def times(self, matrices: Floats, vectors: Floats) -> Floats:
        """Multiply each vector by its own matrix."""

    @abstractmethod
    def regular_inverse(self, matrix: Floats, least_pivot: float = SINGULAR) -> Floats | None:
        """Return the inverse of one matrix, or None if it is singular."""

    @abstractmethod
    def inverse(self, matrix: Floats) -> Floats:
        """Return the inverse of one matrix. A singular one first gets a ridge in proportion to its own diagonal."""

    def diagonal(self, matrix: Floats) -> Floats:
        """Return a view of one matrix's diagonal."""
        return matrix[:: 1 if self.entries == self.width else self.width + 1]

    def pack(self, matrices: Floats) -> Floats:
        """Return the matrices without the entries that symmetry repeats, to shorten a message."""
        return matrices

    def unpack(self, packed: Floats) -> Floats:
        """Return the matrices that `pack` was given."""
        return packed


class Diagonal(Form):
    """Only the diagonal of the matrix."""

    @property
    def entries(self) -> int:
        return self.width

    def times(self, matrices: Floats, vectors: Floats) -> Floats:
        return matrices.reshape(vectors.shape) * vectors

    def regular_inverse(self, matrix: Floats, least_pivot: float = SINGULAR) -> Floats | None:
        return 1 / matrix if (matrix > 0).all() else None

    def inverse(self, matrix: Floats) -> Floats:
        return 1 / positive(matrix)


class Square(Form):
    """One square matrix that acts on every block of `width` coordinates: all of x, or each class's coefficients."""

    @property
    def entries(self) -> int:
        return self.width**2

    def times(self, matrices: Floats, vectors: Floats) -> Floats:
        blocks = vectors.reshape(len(matrices), vectors.shape[-1] // self.width, self.width)
        return (blocks @ matrices.reshape(-1, self.width, self.width)).reshape(vectors.shape)

    def regular_inverse(self, matrix: Floats, least_pivot: float = SINGULAR) -> Floats | None:
        from scipy.linalg import lapack

        square = matrix.reshape(self.width, self.width)
        factor, failed = lapack.dpotrf(square.T)
        if failed or not (factor.diagonal() ** 2 > least_pivot * square.diagonal()).all():
            return None
        lower = lapack.dpotri(factor, overwrite_c=True)[0].T
        return np.where(self._lower, lower, lower.T).ravel()

    def inverse(self, matrix: Floats) -> Floats:
        ridged, diagonal = matrix, positive(self.diagonal(matrix))
        for ridge in RIDGE * 100.0 ** np.arange(6):
            if (inverse := self.regular_inverse(ridged)) is not None:
                return inverse
            ridged = matrix.copy()
            self.diagonal(ridged)[:] = (1 + ridge) * diagonal
        # Only a matrix that is not finite, or far from convex, comes this far.
        return np.diag(1 / diagonal).ravel()

    @cached_property
    def _lower(self) -> Bools:
        return np.tri(self.width, dtype=bool)

    def pack(self, matrices: Floats) -> Floats:
        return matrices.compress(self._lower.ravel(), axis=1)

    def unpack(self, packed: Floats) -> Floats:
        squares = np.empty((len(packed), self.width, self.width))
        for square, triangle in zip(squares, packed, strict=True):
            square[self._lower] = square.T[self._lower] = triangle
        return squares.reshape(len(packed), self.entries)


@dataclass(frozen=True)
class PerClass(Form):
    """A separate matrix for each class's coefficients. It is too large to send in each round, but not to sum once."""

    classes: int

    @property
    def entries(self) -> int:
        return self.classes * self.width**2

    @cached_property
    def _block(self) -> Square:
        return Square("features", self.width)

    def times(self, matrices: Floats, vectors: Floats) -> Floats:
        blocks = matrices.reshape(-1, self._block.entries)
        return self._block.times(blocks, vectors.reshape(-1, self.width)).reshape(vectors.shape)

    def regular_inverse(self, matrix: Floats, least_pivot: float = SINGULAR) -> Floats | None:
        blocks = (self._block.regular_inverse(block, least_pivot) for block in matrix.reshape(self.classes, -1))
        regular = [inverse for inverse in blocks if inverse is not None]
        return np.concatenate(regular) if len(regular) == self.classes else None

    def inverse(self, matrix: Floats) -> Floats:
        return np.concatenate([self._block.inverse(block) for block in matrix.reshape(self.classes, -1)])


def positive(diagonal: Floats) -> Floats:
    """Return a diagonal in which a tiny positive number replaces each entry that is not positive."""
    return np.where(diagonal > 0, diagonal, LEAST_CURVATURE * max(float(diagonal.max()), 1e-100))


def form_named(name: str, dimension: int, outputs: int) -> Form:
    """Return the form with this name. With one output, the form "features" is the same as "full"."""
    if name == "diagonal":
        return Diagonal(name, dimension)
    if name == "classes":
        return PerClass(name, dimension // outputs, outputs)
    return Square(name, dimension // outputs) if name == "features" and outputs > 1 else Square("full", dimension)


def affordable_forms(dimension: int, outputs: int) -> list[Form]:
    """Return the forms that are small enough to invert, the most exact first."""
    full, features, diagonal = (form_named(name, dimension, outputs) for name in FORMS)
    forms = [full] if outputs > 1 and dimension <= WIDEST_OVER_CLASSES else []
    return [*forms, features, diagonal] if features.width <= WIDEST else [diagonal]
