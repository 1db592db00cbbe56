"""The median and range of a value over several instances, some of which may have failed."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Spread:
    """A median and a range. A failure counts as infinity, since leaving it out would make a method look better."""

    median: float
    low: float
    high: float
    failed: int
    count: int

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Spread":
        """Return the spread of these values, where None stands for a failure."""
        numbers = [math.inf if value is None else value for value in values]
        failed = sum(map(math.isinf, numbers))
        return cls(statistics.median(numbers), min(numbers), max(numbers), failed, len(numbers))

    def median_text(self, pattern: str = ",.0f") -> str:
        return _text(self.median, pattern)

    def range_text(self, pattern: str = ",.0f") -> str:
        return " to ".join(dict.fromkeys([_text(self.low, pattern), _text(self.high, pattern)]))

    def to_json(self) -> dict[str, float | None]:
        return {name: value if math.isfinite(value) else None for name, value in vars(self).items()}


def _text(value: float, pattern: str) -> str:
    return format(value, pattern) if math.isfinite(value) else "never"
