"""Declare an option once, and have it checked alike as a flag, a TOML key and a keyword argument."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar, Self

from dsg_mpi.core.errors import InputError

# A parser takes a flag's text, a TOML value or its own earlier result, and returns the value in its normal form.
# For a bad value it raises a ValueError whose text completes the sentence "The option must be ...".
Parser = Callable[[Any], Any]

# What other libraries call our options. Spelling alone would not lead from these to the right name.
OTHER_NAMES = {
    "step": "lr learning_rate step_size stepsize alpha eta",
    "iterations": "max_iter maxiter max_iters max_iterations n_iter num_iter num_iters num_iterations max_steps steps",
    "graph": "topology network adjacency",
    "start": "x0 x_0 init initial x_init initial_point initial_guess",
    "nodes": "n n_nodes num_nodes agents n_agents num_agents workers clients world_size",
    "method": "algorithm algo optimizer solver",
    "tol": "tolerance rtol atol xtol eps epsilon",
    "seed": "random_state random_seed rng",
    "weights": "w mixing mixing_matrix gossip_matrix",
    "l2": "weight_decay ridge lam",
    "l1": "lasso",
    "label": "target y",
    "test": "test_size validation",
    "intercept": "fit_intercept bias",
    "problem": "loss",
    "dimension": "d dim",
    "progress": "verbose disp",
    "out": "output output_dir outdir save_dir",
    "engine": "backend",
}
LONGEST_LIST = 20  # names in an error message


def option(default: Any, parse: Parser, metavar: str = "", help: str = "", *, repeats: bool = False) -> Any:
    """Declare a field of an `Options` class. It has a flag only if it has help; if it `repeats`, so may the flag."""
    return dataclasses.field(
        default=default, metadata={"parse": parse, "metavar": metavar, "help": help, "repeats": repeats}
    )


def flag(name: str) -> str:
    """Return the command-line flag of an option."""
    # The flag for [[node]] tables can only make a node slow, and is named after that.
    return "--slow-node" if name == "node" else "--" + name.replace("_", "-")


def closest_name(key: str, known: Collection[str]) -> str | None:
    """Return the known name that a mistaken one most likely stands for."""
    import difflib

    key = key.lower().replace("-", "_")
    elsewhere = (name for name, others in OTHER_NAMES.items() if key in others.split() and name in known)
    return next(elsewhere, None) or next(iter(difflib.get_close_matches(key, known, n=1)), None)


def require_known_keys(keys: Iterable[str], known: Iterable[str], where: str) -> None:
    """Refuse a key that is not among the known ones, and name the one that was probably meant."""
    known = list(known)
    for key in keys:
        if key in known:
            continue
        if meant := closest_name(key, known):
            cure = f"Did you mean '{meant}'?"
        elif len(known) <= LONGEST_LIST:
            cure = f"Choose from: {', '.join(known)}."
        else:
            cure = "`help(dsg_mpi.run)` and `dsg-mpi run --help` list the options."
        raise InputError(f"{where} has no option '{key}'. {cure}")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Options:
    """A group of options, which are checked and put in their normal form when the group is built.

    Subclasses inherit __eq__ and __repr__, because having dataclasses generate them would slow each rank's start.
    """

    title: ClassVar[str] = ""  # the group's heading in a command's help

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is field.default:
                continue
            try:
                object.__setattr__(self, field.name, field.metadata["parse"](value))
            except ValueError as expected:
                name = flag(field.name) if field.metadata["help"] else f"'{field.name}'"
                raise InputError(f"{name} must be {expected}, not {value!r}.") from None
        self.check()

    def check(self) -> None:
        """Refuse combinations that make no sense."""

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the options in this group."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        """Build the group from those keys of the mapping `values` that are its options."""
        return cls(**{name: values[name] for name in cls.names() if name in values})


def number(low: float = 0, high: float = math.inf, *, above: bool = False, below: bool = True) -> Parser:
    """Return a parser of numbers from `low` to `high`. `above` excludes `low` itself, and `below` excludes `high`."""
    expected = f"a number {'above' if above else 'of at least'} {low:g}"
    if high < math.inf:
        expected += f" and {'below' if below else 'at most'} {high:g}"

    def parse(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not low <= result <= high or (above and result == low) or (below and result == high):
            raise ValueError(expected)
        return result

    return parse


positive = number(above=True)
probability = number(0, 1)


def integer(low: int, high: int = 2**63 - 1) -> Parser:
    """Return a parser of whole numbers from `low` to `high`."""

    def parse(value: Any) -> int:
        try:
            exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdecimal())
            result = int(value) if exact else float(value)
            if not isinstance(value, bool) and result % 1 == 0 and low <= result <= high:
                return int(result)
        except (TypeError, ValueError):
            pass
        raise ValueError(f"a whole number from {low} to {high:,}" if high < 2**40 else f"a whole number from {low} up")

    return parse


def switch(value: Any) -> bool:
    """Parse true or false, yes or no, on or off."""
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if str(value).strip().lower() not in words:
        raise ValueError("true or false")
    return words[str(value).strip().lower()]


def text(value: Any) -> str:
    """Parse text that is not blank. A path or a whole number also counts as text."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral | os.PathLike):
        raise ValueError("text")
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not str(value).strip() or "\0" in str(value):
        raise ValueError("some text")
    return str(value).strip()


def choice(*choices: str) -> Parser:
    """Return a parser that accepts one of these words, in any letter case."""

    def parse(value: Any) -> str:
        if str(value).strip().lower() not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return str(value).strip().lower()

    return parse


def several(parse: Parser) -> Parser:
    """Return a parser of a list, or of text with commas, that applies `parse` to each item."""

    def parse_all(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = value.split(",")
        return tuple(map(parse, value if isinstance(value, list | tuple | range | set) else [value]))

    return parse_all


def tables(kind: type[Options], name: str, from_text: Callable[[str], dict[str, Any]] | None = None) -> Parser:
    """Return a parser of a list of `kind`, whose items may be instances, TOML tables or a repeated flag's texts."""

    def parse_one(value: Any) -> Options:
        if isinstance(value, str) and from_text:
            value = from_text(value)
        if isinstance(value, dict):
            require_known_keys(value, kind.names(), f"[[{name}]]")
            value = kind(**value)
        if not isinstance(value, kind):
            raise ValueError(f"a list of [[{name}]] tables")
        return value

    return lambda value: tuple(map(parse_one, value if isinstance(value, list | tuple) else [value]))
