"""An audit as tables, for the terminal and the report."""

from collections import defaultdict
from collections.abc import Sequence

from dsg_mpi.results.audit import FILE, PHASES, Audit, Flow
from dsg_mpi.results.tables import Table, byte_size, format_number, one_line, plain_table

PAIRS_PRINTED = 24


def phase_table(audit: Audit) -> Table:
    """Return the totals of each phase."""
    table = [["phase", "between neighbours", "between other nodes", "collective"]]
    for phase in _phases(audit):
        flows = [flow for flow in audit.flows if flow.phase == phase and flow.kind != "untraceable"]
        collective = [flow for flow in flows if flow.kind == "collective"]
        on_links = [flow for flow in flows if flow.on_link]
        off_links = [flow for flow in flows if flow.kind != "collective" and not flow.on_link]
        table.append([phase, *map(_total, (on_links, off_links, collective))])
    return table


def pair_table(audit: Audit, labels: Sequence[str]) -> Table:
    """Return a row for each sender and receiver. Those with a violation come first."""
    by_pair: dict[tuple[str, str, str], list[Flow]] = defaultdict(list)
    for flow in audit.flows:
        if flow.kind != "untraceable":
            receiver = "(collective)" if flow.kind == "collective" else node_name(flow.receiver, labels)
            route = "" if flow.kind == "collective" else "link" if flow.on_link else "no link"
            by_pair[node_name(flow.sender, labels), receiver, route].append(flow)
    phases, rows = _phases(audit), []
    for pair, flows in sorted(by_pair.items(), key=lambda item: _order(item[1])):
        totals = [_total([flow for flow in flows if flow.phase == phase]) for phase in phases]
        rows.append([*pair, *totals])
    return [["from", "to", "over", *phases], *rows]


def audit_text(audit: Audit, labels: Sequence[str], width: int | None) -> str:
    """Return what a command prints after an audit."""
    pairs = pair_table(audit, labels)
    lines = ["MPI calls, and the bytes in them:", "", plain_table(phase_table(audit), text_columns=1, width=width), ""]
    lines.append(plain_table(pairs[: 1 + PAIRS_PRINTED], text_columns=3, width=width, repeated=(0, 1)))
    if (left_out := len(pairs) - 1 - PAIRS_PRINTED) > 0:
        lines.append(f"{left_out:,} more rows are in {FILE} and in the report.")
    return "\n".join([*lines, "", *audit.findings()])


def node_name(node: int | None, labels: Sequence[str]) -> str:
    return "(outside the job)" if node is None else one_line(labels[node])


def _phases(audit: Audit) -> list[str]:
    present = {flow.phase for flow in audit.flows} | {"iterations"}
    return [phase for phase in PHASES if phase in present]


def _order(flows: list[Flow]) -> tuple[bool, bool, int, int]:
    first, is_clean = flows[0], all(flow.judgement != "violation" for flow in flows)
    return is_clean, first.kind == "collective", first.sender or 0, first.receiver or 0


def _total(flows: Sequence[Flow]) -> str:
    if not flows:
        return "-"
    mark = "! " if any(flow.judgement == "violation" for flow in flows) else ""
    return f"{mark}{format_number(sum(flow.calls for flow in flows))} ({byte_size(sum(flow.bytes for flow in flows))})"
