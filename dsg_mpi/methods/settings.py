"""What a method may be told before it starts."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import switch

T = TypeVar("T")


class Settings:
    """The user's options, and global constants, which are worked out only when a method asks.

    Nothing else from beyond a node's neighbours ever enters an update, and the summary lists
    the constants that each method asked for.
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
        self._usual_lipschitz = usual_lipschitz  # that default steps go by where the costs give no L
        self.used: dict[str, float] = {}
        self._method, self._constant = method, constant
        self._step, self._step_over_lipschitz = step, step_over_lipschitz

    def get(self, name: str, default: T) -> T:
        """The value after @NAME=, as the type of `default`; or else `default`."""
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
        self.read["safeguards"] = self._safeguards
        return self._safeguards

    @property
    def step(self) -> float | None:
        """The user's step, if there is one."""
        if self._step_over_lipschitz is not None:
            return self._step_over_lipschitz / self._require("lipschitz", "--lipschitz L, or a plain number as --step")
        return self._step

    def step_or(self, over_lipschitz: float) -> float:
        """The user's step, or else over_lipschitz / L."""
        if self._usual_lipschitz and not (self.step or self.knows_lipschitz):
            return over_lipschitz / self._usual_lipschitz
        cure = "--step ALPHA or --lipschitz L, or use --method auto, which needs neither"
        return self.step or over_lipschitz / self._require("lipschitz", cure)

    @property
    def knows_lipschitz(self) -> bool:
        return bool(self._constant("lipschitz"))

    @property
    def lipschitz(self) -> float:
        """L, the largest curvature of any node's cost."""
        return self._require("lipschitz", "--lipschitz L, or use --method auto, which needs none")

    @property
    def convexity(self) -> float:
        """μ, the least curvature of any node's cost."""
        return self._require("convexity", "--convexity MU or, for a data problem, a positive --l2")

    @property
    def second_eigenvalue(self) -> float:
        return self._look_up("second_eigenvalue")

    @property
    def smallest_eigenvalue(self) -> float:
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
