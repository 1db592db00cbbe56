"""What an audit has found, in memory and as audit.json."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from dsg_mpi.core.errors import require_format
from dsg_mpi.results.atomic import write_text

FORMAT = 1
FILE = "audit.json"
PHASES = ("start-up", "set-up", "iterations", "reporting")
# "observer" marks the observer's declared calls during the iterations.
Judgement = Literal["allowed", "observer", "violation"]


class Flow(NamedTuple):
    """All calls of one MPI function in one phase, from one node to another on one communicator."""

    phase: str  # one of PHASES
    kind: str  # send, put, get, collective or untraceable
    function: str
    communicator: str
    sender: int | None  # a node's number, or None for a process that is not in the job
    receiver: int | None  # None also for a collective call
    calls: int
    bytes: int
    on_link: bool  # whether the graph joins the two nodes, in either direction
    judgement: Judgement


@dataclass(frozen=True, repr=False)
class Audit:
    """Every MPI call of a job, and whether the calls kept to the graph.

    Attributes
    ----------
    passed : bool
        Whether there are no violations.
    violations : list of str
        A sentence for each.
    notes : list of str
        What else the calls showed.
    flows : list of Flow
        Who sent how much to whom, in each phase. `pandas.DataFrame(audit.flows)` makes a table of them.
    private : bool
        Whether the stricter rules of --private were applied.
    """

    violations: list[str]
    notes: list[str]
    flows: list[Flow]
    private: bool

    @property
    def passed(self) -> bool:
        return not self.violations

    @property
    def verdict(self) -> str:
        """The outcome, as one sentence."""
        count = len(self.violations)
        if count:
            return f"The audit FAILED, with {count:,} violation{'s' if count > 1 else ''}."
        if self.private:
            return "The audit passed: once the graph was handed out, every message went from a node to its neighbour."
        if any(flow.judgement == "observer" and not flow.on_link for flow in self.flows):
            return "The audit passed: during the iterations, only the observer's declared calls left the graph's links."
        return "The audit passed: during the iterations, every message went from a node to its neighbour."

    def findings(self, most: int = 10) -> list[str]:
        """Return the verdict, the first violations and the notes, as lines of text."""
        lines = [self.verdict, *(f"Violation: {text}" for text in self.violations[:most])]
        if len(self.violations) > most:
            lines.append(f"{len(self.violations) - most:,} more violations are in {FILE} and `audit.violations`.")
        return lines + self.notes

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def write_audit(folder: Path, audit: Audit | None) -> None:
    """Write the audit, or remove an earlier one, which would not describe the folder's present results."""
    if audit is None:
        (folder / FILE).unlink(missing_ok=True)
        return
    flows = [flow._asdict() for flow in audit.flows]
    stored = {"format": FORMAT, "passed": audit.passed, **vars(audit), "flows": flows}
    write_text(folder / FILE, json.dumps(stored, indent=1) + "\n")


def read_audit(folder: Path, nodes: int) -> Audit | None:
    """Return the folder's audit, or None if it has none. A damaged file raises ValueError, KeyError or TypeError."""
    if not (folder / FILE).exists():
        return None
    stored = json.loads((folder / FILE).read_text(encoding="utf-8"))
    require_format(folder / FILE, stored["format"], FORMAT)
    flows = [Flow(*(flow[name] for name in Flow._fields)) for flow in stored["flows"]]
    if not all(_is_sound(flow, nodes) for flow in flows):
        raise ValueError(f"{FILE} has a flow that no run of these nodes would record")
    return Audit([*map(str, stored["violations"])], [*map(str, stored["notes"])], flows, bool(stored["private"]))


def _is_sound(flow: Flow, nodes: int) -> bool:
    ends = [node for node in (flow.sender, flow.receiver) if node is not None]
    return (
        flow.phase in PHASES
        and all(isinstance(text, str) for text in (flow.kind, flow.function, flow.communicator, flow.judgement))
        and all(isinstance(number, int) for number in (flow.calls, flow.bytes, *ends))
        and all(0 <= node < nodes for node in ends)
    )
