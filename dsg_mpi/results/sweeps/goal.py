"""What makes one setting of a sweep better than another."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import ENDLESS, RunOptions
from dsg_mpi.results.sweeps.rows import Row

# What a run spends, by the word for it in `best_by` and on a plot, with the field of a Row that holds it.
COSTS = {name: name for name in ("rounds", "iterations", "gradients", "epochs", "bytes")} | {"time": "seconds"}
ERRORS = {"error": "relative_error", "worst_error": "worst_error", "consensus_error": "consensus_error"}
SYNONYMS = {"seconds": "time", "relative_error": "error", "loss": "objective"}
ACCURACIES = ("test_accuracy", "worst_test_accuracy", "mean_test_accuracy")  # More of these is better.
CURES = {
    "error": "It needs a reference optimum.",
    "worst_error": "It needs a reference optimum, and one x that all nodes share.",
    "epochs": "It needs --batch-size.",
    **dict.fromkeys(["tracking_error", "regret"], "It needs --change-every, the observer and a reference optimum."),
    **{name: f"Add --measure {name.replace('_', '-')}." for name in ("objective", "objective_gap", "gradient_norm")},
}


def parse_best_by(text: object) -> tuple[str, bool]:
    """Return the figure that `best_by` names, and whether its largest value is the best."""
    if not isinstance(text, str):
        raise InputError(f"`best_by` takes a name, such as 'bytes', and not {text!r}. For a measure, give its name.")
    is_largest, name = text.startswith("max:"), text.removeprefix("max:").strip().replace("-", "_")
    return SYNONYMS.get(name, name), is_largest or name in ACCURACIES


@dataclass(frozen=True)
class Goal:
    """What the best setting minimizes, or with `is_largest` maximizes."""

    heading: str  # a key of COSTS or ERRORS, or a measure
    end: Literal["target", "tolerance", "limit"]  # what ends a run that succeeds
    until: str  # a phrase for where a run's cost stops being counted, such as "to error 1e-06"
    is_largest: bool = False

    @classmethod
    def of(cls, *options: RunOptions, best_by: str | None = None) -> "Goal":
        """Return the goal of one case, or of several that differ at most in their target, tolerance or length."""
        usual = cls._usual(*options)
        if best_by is None:
            return usual
        heading, is_largest = parse_best_by(best_by)
        if heading in COSTS and usual.end == "limit":
            raise InputError(
                f"--best-by {heading} compares the cost of reaching an accuracy, but these runs have a fixed length. "
                "Give --target-error or --tol, or choose by an error or a measure."
            )
        return replace(usual, heading=heading, is_largest=is_largest)

    @classmethod
    def _usual(cls, *options: RunOptions) -> "Goal":
        def size(name: str, pattern: str, if_varied: str) -> str:
            """Return the option's value in `pattern` if all cases share it, or else `if_varied`."""
            values = {getattr(each, name) for each in options}
            return pattern.format(*values) if len(values) == 1 else if_varied

        first = options[0]
        if first.target_error:
            return cls("rounds", "target", "to " + size("target_error", "error {:g}", "the target"))
        if first.tol:
            return cls("rounds", "tolerance", "until the nodes stop" + size("tol", " at tolerance {:g}", ""))
        until = "after " + size("iterations", "{:,} iterations", "the last iteration")
        if any(each.epochs for each in options):
            unlimited = all(each.epochs and each.iterations == ENDLESS for each in options)
            until = "after " + (size("epochs", "epoch {:g}", "the last epoch") if unlimited else "the last iteration")
        if not first.reference:
            return cls("objective", "limit", until)
        return cls("tracking_error" if first.change_every else "error", "limit", until)

    @property
    def column(self) -> str:
        """The field of a Row, or the measure, that is compared."""
        if self.heading in COSTS:
            return self._cost_column(COSTS[self.heading])
        return ERRORS.get(self.heading, self.heading)

    @property
    def label(self) -> str:
        """The heading as it stands in a table."""
        return self.heading.replace("_", " ")

    @property
    def description(self) -> str:
        """A phrase for what is compared, such as "rounds to error 1e-06"."""
        return f"{self.label} {self.until if self.heading in COSTS or self.end == 'limit' else 'at the end'}"

    def require_among(self, figures: Collection[str]) -> None:
        """Raise unless the heading is among the figures that the runs have."""
        if self.heading not in figures:
            known = ", ".join(name.replace("_", "-") for name in figures)
            cure = CURES.get(
                self.heading, "It needs --test, on a problem with that score." if "test_" in self.heading else ""
            )
            parts = f"these runs have no {self.heading.replace('_', '-')} to choose by.", cure, f"They have: {known}."
            raise InputError(" ".join(filter(None, parts)))

    def succeeded(self, row: Row) -> bool:
        """Return whether the run converged, or if it has a fixed length, whether it ran to its limit."""
        return row.status.removeprefix("split:") == ("max_iterations" if self.end == "limit" else "converged")

    def score(self, row: Row) -> float | None:
        """Return the value that is compared, or None for a run that failed."""
        return self.figure(row, self.heading)

    def figure(self, row: Row, name: str) -> float | None:
        """Return a cost of the goal, or an error or a measure at the end. It is None for a run that failed."""
        if not self.succeeded(row):
            return None
        if name in COSTS:
            return getattr(row, self._cost_column(COSTS[name]))
        return getattr(row, ERRORS[name]) if name in ERRORS else row.measures.get(name)

    def cost(self, row: Row, name: str) -> float | None:
        """Return the iterations, rounds, gradients, bytes or seconds that the goal took, or None for a failed run."""
        return self.figure(row, SYNONYMS.get(name, name))

    def _cost_column(self, name: str) -> str:
        return f"{name}_to_target" if self.end == "target" else name
