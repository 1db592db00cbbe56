"""Methods that adapt to the problem's sizes.

This is separate from `Method`, so that these names cannot clash with those in users' own methods.
"""

from abc import abstractmethod
from typing import Self

from dsg_mpi.core.outline import Outline
from dsg_mpi.methods.base import Method, S


class Fitting(Method[S]):
    @abstractmethod
    def fitted(self, outline: Outline) -> Self:
        """Return the method as it should run on a problem of these sizes. This comes after all settings."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Return notes for the user on the choices that `fitted` made."""

    @abstractmethod
    def memory(self, nodes: int, links: int) -> tuple[float, str]:
        """Return the bytes needed for so many nodes and incoming links, beyond a few Vectors, and their purpose."""
