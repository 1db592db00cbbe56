"""Methods that fit their work to the problem's sizes. This is apart from `Method`, whose names users share."""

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
        """What the user should know of the choices that `fitted` made."""

    @abstractmethod
    def memory(self, nodes: int, links: int) -> tuple[float, str]:
        """The bytes that so many nodes and incoming links need, beyond a few Vectors each, and what they are for."""
