"""What a method declares, and what the loop asks of it."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Condition, Node, Scalar, Vector
from dsg_mpi.methods.settings import Settings


@dataclass
class State:
    """A node's memory. Subclass it; fields are arrays and numbers, so that checkpoints can hold them."""

    x: Vector
    sigma: Scalar  # the inverse of the step


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """One node's update. Every node must make the same sequence of rounds; a step may make none."""

    name: ClassVar[str]
    # Whether its only fixed point is the optimum. If not, standing still proves nothing,
    # and the nodes' stopping test stays off.
    exact: ClassVar[bool] = False
    tolerates: ClassVar[frozenset[Condition]] = frozenset()  # conditions under which it stays exact
    refuses: ClassVar[Mapping[Condition, str]] = {}  # those under which it cannot run, each with the reason and a cure
    needs_nonnegative_weights: ClassVar[bool] = False  # on links; if so, it is refused any other W
    takes_step: ClassVar[bool] = False  # whether `configure` reads `settings.step`
    proximal: ClassVar[bool] = False  # whether it meets r_i through `node.prox`; if not, it is refused any r_i
    centralized: ClassVar[bool] = False
    takes_batches: ClassVar[bool] = False  # whether it can bear the noise of --batch-size; if not, it is refused that
    variance_reduced: ClassVar[bool] = False  # with batches, `node.gradient` is then SAGA's estimate, whose noise dies
    takes_schedule: ClassVar[bool] = False  # whether @schedule=NAME may change its `alpha` before each iteration
    # Whether a rank may run `step` as a few matrix products. It is then recorded once, on symbols, so it
    # may only add, subtract and scale Vectors, must send them before any Scalars, and may not branch.
    fusible: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.fusible = vars(cls).get("fusible", False)  # A subclass may do anything, so it must declare this anew.

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        """Build the method from the user's options and any global constants that it needs."""
        arguments = {}
        for name, parameter in inspect.signature(cls).parameters.items():
            required = parameter.default is parameter.empty
            if name in settings.given:
                arguments[name] = settings.get(name, None if required else parameter.default)
            elif required and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                raise InputError(f"{cls.name} needs a value for `{name}`. Add @{name}=VALUE to its name.")
        return cls(**arguments)

    @classmethod
    def using(cls, **settings: object) -> "MethodChoice":
        """This method with settings of its own: in Python, what NAME@KEY=VALUE is in a flag."""
        return MethodChoice(cls, settings)

    @abstractmethod
    def init(self, node: Node, x: Vector) -> S:
        """Return the state at the starting point x."""

    @abstractmethod
    def step(self, node: Node, state: S) -> None:
        """Advance the state by one iteration."""

    def is_settled(self, state: S, tol: float) -> bool:
        """Whether the nodes here may stop once x stands still. Override it where x alone cannot show that."""
        return True


@dataclass(frozen=True)
class MethodChoice:
    """What `Method.using` returns."""

    method: Any
    settings: Mapping[str, object]


@dataclass(frozen=True)
class ConstantStep(Method[S]):
    """A method with one step α: the user's, or else `default_step` / L."""

    alpha: float
    default_step: ClassVar[float] = 1 / 3
    takes_step = True
    takes_schedule = True

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        return cls(settings.step_or(cls.default_step))

    def __post_init__(self) -> None:
        if not 0 < self.alpha < math.inf:
            raise ValueError("alpha is the step, so give a positive number.")


# Mixing stays doubly stochastic under these, so a method that conserves a sum over nodes stays exact.
SYMMETRIC_FAULTS = frozenset({Condition.CHANGING_LINKS, Condition.COMPRESSION})


def untolerated(method: "Method[Any] | type[Method[Any]]", conditions: Sequence[Condition]) -> list[Condition]:
    """Return those of a network's conditions under which the method is not exact. A centralized one uses no links."""
    return [] if method.centralized else [condition for condition in conditions if condition not in method.tolerates]
