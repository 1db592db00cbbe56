"""The base classes of methods and of their states."""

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
    """What a node keeps between iterations. Subclass it as a dataclass to add fields.

    Fields must be arrays or numbers, so that checkpoints can store them.

    Parameters
    ----------
    x : Vector
        The node's iterate.
    sigma : Scalar
        The inverse of the step. Reports read the step from it.

    Examples
    --------
    >>> import dataclasses, dsg_mpi
    >>> @dataclasses.dataclass
    ... class Counting(dsg_mpi.State):
    ...     k: int = 0
    >>> Counting(x=[0.0], sigma=10.0)
    Counting(x=[0.0], sigma=10.0, k=0)
    """

    x: Vector
    sigma: Scalar  # the inverse of the step


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """One node's update. Subclass it, give it a `name`, and write `init` and `step`.

    Every node must make the same sequence of rounds. A step may make none. A user can set the method's own plain
    attributes, with `using` or as NAME@KEY=VALUE. The class attributes below declare what the method can do.

    Attributes
    ----------
    name : str
        The method's name in results and messages.
    exact : bool, default False
        Whether the optimum is its only fixed point. If not, the nodes' stopping test stays off.
    tolerates : frozenset of Condition
        The network conditions under which it stays exact.
    refuses : mapping of Condition to str
        The conditions under which it cannot run, each with the reason and a cure.
    needs_nonnegative_weights : bool, default False
        Whether to refuse a W that has a negative weight on a link.
    takes_step : bool, default False
        Whether `configure` reads `settings.step`.
    proximal : bool, default False
        Whether it calls `node.prox`. If not, a problem with regularizers is refused.
    centralized : bool, default False
        Whether it uses `node.average` in place of the graph.
    takes_batches : bool, default False
        Whether it works with sampled gradients. If not, --batch-size is refused.
    variance_reduced : bool, default False
        Whether, with batches, `node.gradient` returns SAGA's estimate, whose noise vanishes at the optimum.
    takes_schedule : bool, default False
        Whether @schedule=NAME may change its `alpha` before each iteration.
    fusible : bool, default False
        Whether a rank may run `step` as a few matrix products. The step is then traced once on symbols, so it may only
        add, subtract and scale Vectors, must send them before any Scalars, and may not branch. It is not inherited.

    Examples
    --------
    >>> import dsg_mpi
    >>> class Descent(dsg_mpi.Method):
    ...     name = "descent"
    ...     alpha = 0.1
    ...     def init(self, node, x):
    ...         return dsg_mpi.State(x, 1 / self.alpha)
    ...     def step(self, node, state):
    ...         (state.x,) = node.mix(state.x - self.alpha * node.gradient(state.x))
    >>> costs = [dsg_mpi.quadratic_cost([[1]], [b]) for b in (2, 4)]
    >>> result = dsg_mpi.simulate(costs, "path", method=Descent.using(alpha=0.5), iterations=50, tol=0)
    >>> result.method, result.solution.round(6).tolist()
    ('descent@alpha=0.5', [3.0])
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    tolerates: ClassVar[frozenset[Condition]] = frozenset()
    refuses: ClassVar[Mapping[Condition, str]] = {}
    needs_nonnegative_weights: ClassVar[bool] = False
    takes_step: ClassVar[bool] = False
    proximal: ClassVar[bool] = False
    centralized: ClassVar[bool] = False
    takes_batches: ClassVar[bool] = False
    variance_reduced: ClassVar[bool] = False
    takes_schedule: ClassVar[bool] = False
    fusible: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.fusible = vars(cls).get("fusible", False)  # A subclass may change the step, so it must declare this again.

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        """Build the method from the user's options and any global constants that it needs.

        By default, the settings that the user gave are passed to the constructor by name. See `Settings` for an
        example.

        Parameters
        ----------
        settings : Settings
            The options and the constants.

        Returns
        -------
        Method
            The instance that will run.
        """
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
        """Choose this method with settings of its own, as NAME@KEY=VALUE does in a flag.

        Parameters
        ----------
        **settings
            A value for each setting, by name.

        Returns
        -------
        MethodChoice
            An object to pass as `method`.
        """
        return MethodChoice(cls, settings)

    @abstractmethod
    def init(self, node: Node, x: Vector) -> S:
        """Create the state at the starting point.

        Parameters
        ----------
        node : Node
            The access to the cost and the neighbours.
        x : Vector
            The starting point.

        Returns
        -------
        State
            The state that `step` will advance.
        """

    @abstractmethod
    def step(self, node: Node, state: S) -> None:
        """Advance the state by one iteration.

        Parameters
        ----------
        node : Node
            The access to the cost and the neighbours.
        state : State
            The state, which this changes in place.
        """

    def is_settled(self, state: S, tol: float) -> bool:
        """Say whether the nodes may stop once x stands still. Override it where x alone cannot show that.

        Parameters
        ----------
        state : State
            The state of this process's nodes.
        tol : float
            The run's tolerance.

        Returns
        -------
        bool
            False to keep the run going. The default is always True.
        """
        return True

    def after_change(self, node: Node, state: S) -> None:
        """Adjust the state just after the costs have changed. It may take gradients, but must make no round.

        Most methods need nothing here. One that remembers a gradient should take it again, or its next step will
        use the old cost, and a secant will read the change as curvature.

        Parameters
        ----------
        node : Node
            Its `gradient` is already that of the new cost.
        state : State
            Give its fields new arrays. Do not change the old ones in place.
        """


@dataclass(frozen=True)
class MethodChoice:
    """A method with its settings, as `Method.using` returns it."""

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


# Mixing stays doubly stochastic under these conditions, so a method that conserves a sum over nodes stays exact.
SYMMETRIC_FAULTS = frozenset({Condition.CHANGING_LINKS, Condition.COMPRESSION})


def untolerated(method: "Method[Any] | type[Method[Any]]", conditions: Sequence[Condition]) -> list[Condition]:
    """Return those of a network's conditions under which the method is not exact. A centralized one uses no links."""
    return [] if method.centralized else [condition for condition in conditions if condition not in method.tolerates]


def shift_gradients(node: Node, state: Any, x: Vector, *others: str) -> None:
    """Take `state.g` again at x, and add its change to the other named fields, as if the cost had always been so."""
    g = node.gradient(x.copy())  # A cost may keep its argument, and a fused step overwrites the state in place.
    for name in others:
        setattr(state, name, getattr(state, name) + (g - state.g))
    state.g = g
