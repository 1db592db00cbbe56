"""The axes of a sweep, read from their flags or keywords."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import parse_step, step_over_lipschitz

Step: TypeAlias = float | str | None  # a number, a multiple of 1/L, or the method's own default
Value: TypeAlias = float | str  # one value of a varied key, as tables show it

# Tracking on a sparse graph wants steps near 0.01/L, and logistic costs allow far more than 1/L.
DEFAULT_STEPS = "0.0078125/L..16/L"
MOST_RUNS = 1_000_000
LARGEST_SEED = 2**63 - 1


def parse_steps(text: str) -> tuple[Step, ...]:
    """Return the steps in a list of numbers, `default`, and ranges LOW..HIGH, which rise by factors of √2."""
    steps: list[Step] = []
    for word in _words(text, "--steps"):
        try:
            if word.lower() == "default":
                steps.append(None)
            else:
                steps += _step_range(*word.split("..", 1)) if ".." in word else [parse_step(word)]
        except ValueError:
            raise InputError(
                f"cannot read the step '{word}'. Give positive numbers, multiples of 1/L such as 0.5/L, "
                "`default`, or a rising range such as 0.1/L..2/L."
            ) from None
    # Repeats are dropped, and 1/(2L) counts as a repeat of 0.5/L.
    return tuple({(step_over_lipschitz(step),) if isinstance(step, str) else step: step for step in steps}.values())


def _step_range(first: str, last: str) -> list[Step]:
    ends = parse_step(first), parse_step(last)
    if type(ends[0]) is not type(ends[1]):
        raise ValueError
    low, high = (step_over_lipschitz(end) or float(end) for end in ends)
    values = _rising(low, high)
    return [f"{value:.4g}/L" if isinstance(ends[0], str) else value for value in values]


def _rising(low: float, high: float, digits: int = 4) -> list[float]:
    """Return the values from `low` up to `high` in factors of √2, rounded to so many significant digits."""
    if not (low > 0 and 1 <= high / low <= 1e100):
        raise ValueError
    values: list[float] = []
    while (value := low * 2 ** (len(values) / 2)) <= high * 1.001:
        # Rounding here makes the value in the table exactly the one that ran.
        values.append(float(f"{value:.{digits}g}"))
    return values


def parse_values(key: str, given: Any) -> dict[Value, Any]:
    """Return the values of a varied key, each under the name that tables show for it.

    They may be given as a text with commas and ranges, as a list, or as a dictionary that names them.
    """
    if isinstance(given, Mapping):
        named: dict[Value, Any] = {str(name): value for name, value in given.items()}
    else:
        if isinstance(given, str):
            words = [given] if os.path.isfile(given) else _words(given, "--graphs" if key == "graph" else key)
            given = [value for word in words for value in _expanded(key, word)]
        values = [each.item() if isinstance(each, np.generic) else each for each in listed(given)]
        named = {_name(key, value, index): value for index, value in enumerate(values)}
    if not named:
        raise InputError(f"there are no values for {key}. Give one or more.")
    return named


def listed(given: Any) -> list[Any]:
    """Return the values as a list. A graph or a frame counts as one value, although it can be iterated over."""
    return list(given) if isinstance(given, list | tuple | range | np.ndarray | Iterator) else [given]


def _expanded(key: str, word: str) -> list[Any]:
    """Return the values of a range LOW..HIGH, or else a list of only the word."""
    if not (ends := re.fullmatch(r"(-?\.?\d[\d.e+-]*?)\.\.(-?\.?\d[\d.e+-]*)", word)):
        return [word]
    try:
        if ends[1].isdecimal() and ends[2].isdecimal():
            return [round(value) for value in _rising(int(ends[1]), int(ends[2]), 17)]
        return _rising(float(ends[1]), float(ends[2]))
    except ValueError:
        raise InputError(
            f"cannot read the range '{word}' of {key}. It rises by factors of √2, so it must start above 0 "
            "and end higher, as in 0.01..0.4. List any other values: 0,0.01..0.4."
        ) from None


def _name(key: str, value: Any, index: int) -> Value:
    """Return what tables show for a value. An object, such as a graph, is named by its key and its place."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str) and key != "graph":
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value) if math.isfinite(kind(value)) else value
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list | tuple) and all(isinstance(part, str | int | float) for part in value):
        return ",".join(map(str, value))
    return str(value).lower() if value is None or isinstance(value, float) else f"{key} {index + 1}"


def parse_seeds(text: str, *, lone_number_counts: bool = True) -> tuple[int, ...]:
    """Return the seeds in a list with inclusive ranges, such as 3,5,10-19.

    With `lone_number_counts`, a single number N means the seeds 0 to N − 1.
    """
    flag = "--seeds" if lone_number_counts else "--seed"
    if lone_number_counts and re.fullmatch(r"[0-9]{1,19}", text.strip()):
        spans = [(0, int(text) - 1)]
    else:
        matches = [re.fullmatch(r"([0-9]{1,19})(?:(?:-|\.\.)([0-9]{1,19}))?", word) for word in _words(text, flag)]
        spans = [(int(match[1]), int(match[2] or match[1])) if match else (0, -1) for match in matches]
    if not all(first <= last <= LARGEST_SEED for first, last in spans):
        count = "a count such as 10, " if lone_number_counts else ""
        raise InputError(f"cannot read {flag} '{text}'. Give {count}a list such as 3,5,8 or a range such as 10-19.")
    require_few(sum(last - first + 1 for first, last in spans))
    return _without_repeats(seed for first, last in spans for seed in range(first, last + 1))


def require_few(runs: int) -> None:
    """Raise if a sweep would have more than MOST_RUNS runs."""
    if runs > MOST_RUNS:
        raise InputError(
            f"that makes {runs:,} runs or more, over the limit of {MOST_RUNS:,}. Use fewer seeds or values."
        )


def _words(text: str, flag: str) -> list[str]:
    if words := [word.strip() for word in text.split(",") if word.strip()]:
        return words
    raise InputError(f"{flag} is empty. Give one value, or several with commas between.")


def _without_repeats(seeds: Iterable[int]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(seeds))
