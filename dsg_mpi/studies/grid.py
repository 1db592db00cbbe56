"""The axes of a sweep, read from their flags."""

import os
import re
from collections.abc import Iterable
from typing import TypeAlias

from dsg_mpi.errors import InputError
from dsg_mpi.experiment.model import parse_step, step_over_lipschitz

Step: TypeAlias = float | str | None  # a number, a multiple of 1/L, or the method's own default

# Tracking on a sparse graph wants steps near 0.01/L, and logistic costs allow far more than 1/L.
DEFAULT_STEPS = "0.0078125/L..16/L"
MOST_RUNS = 1_000_000
LARGEST_SEED = 2**63 - 1


def parse_steps(text: str) -> tuple[Step, ...]:
    """Steps, `default`, and ranges LOW..HIGH, which rise by factors of √2."""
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
    # 1/(2L) and 0.5/L are one step.
    return tuple({(step_over_lipschitz(step),) if isinstance(step, str) else step: step for step in steps}.values())


def _step_range(first: str, last: str) -> list[Step]:
    ends = parse_step(first), parse_step(last)
    low, high = (step_over_lipschitz(end) or float(end) for end in ends)
    if type(ends[0]) is not type(ends[1]) or not 1 <= high / low <= 1e100:
        raise ValueError
    steps: list[Step] = []
    while (value := low * 2 ** (len(steps) / 2)) <= high * 1.001:
        # Rounded, so that the step in the table is exactly the one that ran.
        steps.append(f"{value:.4g}/L" if isinstance(ends[0], str) else float(f"{value:.4g}"))
    return steps


def parse_seeds(text: str, *, lone_number_counts: bool = True) -> tuple[int, ...]:
    """A count from 0, or else seeds and inclusive ranges: 3,5,10-19."""
    flag = "--seeds" if lone_number_counts else "--seed"
    if lone_number_counts and re.fullmatch(r"[0-9]{1,19}", text.strip()):
        spans = [(0, int(text) - 1)]
    else:
        matches = [re.fullmatch(r"([0-9]{1,19})(?:(?:-|\.\.)([0-9]{1,19}))?", word) for word in _words(text, flag)]
        spans = [(int(match[1]), int(match[2] or match[1])) if match else (0, -1) for match in matches]
    if not all(first <= last <= LARGEST_SEED for first, last in spans):
        count = "a count such as 10, " * lone_number_counts
        raise InputError(f"cannot read {flag} '{text}'. Give {count}a list such as 3,5,8 or a range such as 10-19.")
    require_few(sum(last - first + 1 for first, last in spans))
    return _once(seed for first, last in spans for seed in range(first, last + 1))


def parse_graphs(text: str) -> tuple[str, ...]:
    return (text,) if os.path.isfile(text) else tuple(dict.fromkeys(_words(text, "--graphs")))


def require_few(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"that makes {runs:,} runs or more, over the limit of {MOST_RUNS:,}. Use fewer seeds or steps."
        )


def _words(text: str, flag: str) -> list[str]:
    if words := [word.strip() for word in text.split(",") if word.strip()]:
        return words
    raise InputError(f"{flag} is empty. Give one value, or several with commas between.")


def _once(seeds: Iterable[int]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(seeds))
