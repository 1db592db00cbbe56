"""The options and constants from which a method is configured."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import switch

T = TypeVar("T")


class Settings:
    """The user's options and the problem's global constants, as `Method.configure` receives them.

    A constant is computed only when a method asks for it, and the result's `constants` lists those that it did ask for.
    No other information from beyond a node's neighbours enters an update. The runtime creates this object.

    Attributes
    ----------
    given : dict
        The text of each setting that the user gave as @KEY=VALUE.
    read : dict
        The settings that the method has read so far, with their values.
    used : dict
        The global constants that the method has asked for so far.

    Examples
    --------
    >>> import dsg_mpi
    >>> class Descent(dsg_mpi.Method):
    ...     name = "descent"
    ...     takes_step = True
    ...     @classmethod
    ...     def configure(cls, settings):
    ...         method = cls()
    ...         method.alpha = settings.step_or(settings.get("fraction", 0.5))
    ...         return method
    ...     def init(self, node, x):
    ...         return dsg_mpi.State(x, 1 / self.alpha)
    ...     def step(self, node, state):
    ...         (state.x,) = node.mix(state.x - self.alpha * node.gradient(state.x))
    >>> costs = [dsg_mpi.quadratic_cost([[4]], [b]) for b in (2, 4)]
    >>> result = dsg_mpi.simulate(costs, "path", method=Descent, iterations=5, tol=0)
    >>> result.parameters["alpha"], result.constants
    (0.125, {'lipschitz': 4.0})
    """

    def __init__(
        self,
        *,
        method: str,
        step: float | None,
        step_over_lipschitz: float | None,
        safeguards: str | tuple[float, float],
        constant: Callable[[str], Any],
        given: Mapping[str, str] | None = None,
        usual_lipschitz: float | None = None,
    ) -> None:
        self.given, self.read = dict(given or {}), dict[str, Any]()
        self._safeguards = safeguards
        self._usual_lipschitz = usual_lipschitz  # the L that default steps assume if the costs give none
        self.used: dict[str, float] = {}
        self._method, self._constant = method, constant
        self._step, self._step_over_lipschitz = step, step_over_lipschitz

    def get(self, name: str, default: T) -> T:
        """Read one of the method's own settings.

        Parameters
        ----------
        name : str
            The KEY in @KEY=VALUE.
        default : bool, int, float or str
            The value if the user gave none. Its type decides how the user's text is read.

        Returns
        -------
        bool, int, float or str
            The user's value, or else `default`.
        """
        self.read[name] = default
        if name not in self.given:
            return default
        text = self.given[name]
        for parse, kind in _PARSERS.get(type(default), _ANY_PARSER):
            try:
                self.read[name] = parse(text)
                return self.read[name]
            except ValueError:
                expected = kind
        raise InputError(f"{self._method}'s setting `{name}` must be {expected}, not {text!r}.")

    @property
    def safeguards(self) -> str | tuple[float, float]:
        """The value of --safeguards: "paper", "theory", or a pair of bounds on the inverse step."""
        self.read["safeguards"] = self._safeguards
        return self._safeguards

    @property
    def step(self) -> float | None:
        """The user's step as a number, or None if the user gave none."""
        if self._step_over_lipschitz is not None:
            return self._step_over_lipschitz / self._require("lipschitz", "--lipschitz L, or a plain number as --step")
        return self._step

    def step_or(self, over_lipschitz: float) -> float:
        """Return the user's step, or else a default that is a multiple of 1/L.

        Parameters
        ----------
        over_lipschitz : float
            The c in the default step c/L.

        Returns
        -------
        float
            The step. If it needs L and none is known, InputError is raised.
        """
        if self._usual_lipschitz and not (self.step or self.knows_lipschitz):
            return over_lipschitz / self._usual_lipschitz
        cure = "--step ALPHA or --lipschitz L, or use --method auto, which needs neither"
        return self.step or over_lipschitz / self._require("lipschitz", cure)

    @property
    def knows_lipschitz(self) -> bool:
        """Whether L is known, from the user or from every node's cost."""
        return bool(self._constant("lipschitz"))

    @property
    def lipschitz(self) -> float:
        """L, the largest curvature of any node's cost. Reading it raises InputError if it is unknown."""
        return self._require("lipschitz", "--lipschitz L, or use --method auto, which needs none")

    @property
    def convexity(self) -> float:
        """μ, the least curvature of any node's cost. Reading it raises InputError if it is unknown or 0."""
        return self._require("convexity", "--convexity MU or, for a data problem, a positive --l2")

    @property
    def second_eigenvalue(self) -> float:
        """The second largest eigenvalue of W."""
        return self._look_up("second_eigenvalue")

    @property
    def smallest_eigenvalue(self) -> float:
        """The smallest eigenvalue of W."""
        return self._look_up("smallest_eigenvalue")

    @property
    def least_self_weight(self) -> float:
        """The smallest diagonal entry of W, with any negative weight on a link taken as 0."""
        return self._look_up("least_self_weight")

    @property
    def directed_diameter(self) -> float:
        """The most hops between two nodes of a directed graph, or a bound on that; 0 if it is undirected."""
        return self._look_up("directed_diameter")

    def _look_up(self, name: str) -> float:
        self.used[name] = self._constant(name)
        return self.used[name]

    def _require(self, name: str, cure: str) -> float:
        if not self._look_up(name):
            symbol = {"lipschitz": "the Lipschitz constant L", "convexity": "the strong convexity constant mu"}[name]
            raise InputError(
                f"{self._method} needs {symbol}, and not every node's cost gives a positive `{name}`. Pass {cure}."
            )
        return float(self.used[name])  # As a NumPy number, it would widen float32 vectors.


def _number(text: str) -> float:
    """Parse a decimal number or a fraction such as 1/3. Raise ValueError for NaN or a division by 0."""
    top, _, bottom = text.partition("/")
    value = float(top) / (float(bottom or 1) or float("nan"))
    if value != value:
        raise ValueError
    return value


_PARSERS: dict[type, list[tuple[Callable[[str], Any], str]]] = {
    bool: [(switch, "true or false")],
    int: [(int, ""), (_number, "a number")],
    float: [(_number, "a number")],
    str: [(str, "")],
}
_ANY_PARSER: list[tuple[Callable[[str], Any], str]] = [*_PARSERS[int], *_PARSERS[bool], *_PARSERS[str]]
