"""Judge a job's recorded MPI calls against its graph, and against the counts in its summary."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.launch.pmpi.recording import RankCalls
from dsg_mpi.results.audit import PHASES, Audit, Flow, Judgement
from dsg_mpi.results.audit_tables import node_name
from dsg_mpi.results.records import ExperimentRecord, RunRecord
from dsg_mpi.results.tables import byte_size

OBSERVER, ALGORITHM = "dsg-observer", "dsg-algorithm"  # the names of the job's two communicators
OBSERVERS_COLLECTIVES = ("MPI_Iallreduce", "MPI_Ireduce")
NODES_NAMED = 4
Links = set[tuple[int | None, int | None]]


def judge(recorded: Sequence[RankCalls], results: ExperimentRecord, *, resumed: bool) -> Audit:
    """Return the audit of the job that made these calls and these results."""
    private = bool(results.about["experiment"].get("private"))
    links: Links = {(a, b) for a, b in results.edges.tolist()}
    if not results.about["network"]["directed"]:
        links |= {(b, a) for a, b in links}
    node_of_rank = results.about["network"].get("node_of_rank") or range(len(results.labels))
    # Under --private, a rank marks the end of start-up once it has its neighbours. Without that mark, all is set-up.
    marked = {calls.rank for calls in recorded if calls.phase == "set-up"}
    flows = []
    for calls in recorded:
        phase = "set-up" if calls.phase == "start-up" and calls.rank not in marked else calls.phase
        flow = _between_nodes(calls._replace(phase=phase), node_of_rank, links)
        flows.append(flow._replace(judgement=_judgement(flow, links, private=private)))
    flows.sort(key=lambda flow: (PHASES.index(flow.phase), flow.sender or 0, flow.receiver or 0, flow[1:4]))

    runs = _runs_of_this_job(results)
    violations = list(_named_violations(flows, results.labels))
    violations += _undeclared_observer_calls(flows, runs, resumed=resumed)
    if not resumed:  # The summary of a resumed run counts earlier jobs' messages too.
        violations += _unseen_messages(flows, runs, results.labels)
    return Audit(violations, list(_notes(flows, private=private, resumed=resumed)), flows, private)


def _between_nodes(calls: RankCalls, node_of_rank: Sequence[int], links: Links) -> Flow:
    caller, peer = node_of_rank[calls.rank], None if calls.peer is None else node_of_rank[calls.peer]
    sender, receiver = (peer, caller) if calls.kind == "get" else (caller, peer)
    on_link = (sender, receiver) in links or (receiver, sender) in links
    # Which form of a function mpi4py calls depends on the library, and the form with large counts ends in _c.
    what = calls.phase, calls.kind, calls.function.removesuffix("_c"), calls.communicator
    return Flow(*what, sender, receiver, calls.calls, calls.bytes, on_link, "allowed")


def _judgement(flow: Flow, links: Links, *, private: bool) -> Judgement:
    if flow.kind == "untraceable":
        return "violation"
    if private and flow.phase != "start-up" and not (flow.kind == "send" and flow.on_link):
        return "violation"
    if flow.phase != "iterations":
        return "allowed"
    if flow.communicator == OBSERVER and (flow.kind == "send" or flow.function in OBSERVERS_COLLECTIVES):
        return "observer"
    return "allowed" if (flow.sender, flow.receiver) in links else "violation"


def _runs_of_this_job(results: ExperimentRecord) -> list[RunRecord]:
    """Return the runs up to an interrupted one. Any after it were kept from an earlier job in the same folder."""
    statuses = [run.status for run in results.runs]
    return results.runs[: statuses.index("interrupted") + 1] if "interrupted" in statuses else results.runs


def _named_violations(flows: Sequence[Flow], labels: Sequence[str]) -> Iterator[str]:
    """Yield a sentence for each offending call. The nodes that take part in one collective call share a sentence."""
    shared: dict[tuple[str, ...], list[Flow]] = defaultdict(list)
    for flow in flows:
        if flow.judgement != "violation":
            continue
        if flow.kind in ("collective", "untraceable"):
            shared[flow.phase, flow.function, flow.communicator].append(flow)
            continue
        sender, receiver = node_name(flow.sender, labels), node_name(flow.receiver, labels)
        if not flow.on_link:
            fault = "which is not its neighbour"
        else:
            fault = "against a one-way link" if flow.kind == "send" else "by a one-sided call that is not allowed there"
        yield (
            f"{_during(flow)}, node {sender} sent {byte_size(flow.bytes)} to node {receiver}, {fault} "
            f"({counted(flow.calls, 'call')} of {flow.function} on {flow.communicator})."
        )
    for same in shared.values():
        first, who = same[0], _nodes([node_name(flow.sender, labels) for flow in same])
        if first.kind == "untraceable":
            yield f"{_during(first)}, {who} called {first.function}, after which data can move unseen by the audit."
        else:
            calls, size = sum(flow.calls for flow in same), sum(flow.bytes for flow in same)
            yield (
                f"{_during(first)}, {who} called the collective {first.function} on {first.communicator} "
                f"({counted(calls, 'call')}, {byte_size(size)})."
            )


def _during(flow: Flow) -> str:
    return "during the iterations" if flow.phase == "iterations" else f"during {flow.phase}"


def _nodes(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"node {names[0]}"
    more = f" and {len(names) - NODES_NAMED:,} more" if len(names) > NODES_NAMED else ""
    return f"nodes {', '.join(names[:NODES_NAMED])}{more}"


def _undeclared_observer_calls(flows: Sequence[Flow], runs: Sequence[RunRecord], *, resumed: bool) -> Iterator[str]:
    """Yield a violation if the observer's communicator carried other traffic than the summary declares."""
    # While it waits, a node sends its neighbours empty notes that it is alive. The summary does not count those.
    seen = [flow for flow in flows if flow.judgement == "observer" and (flow.bytes or not flow.on_link)]
    if not (runs and flows):  # A job of one rank reaches no other process.
        return
    collectives = sum(flow.calls for flow in seen if flow.kind == "collective")
    sends = sum(flow.calls for flow in seen if flow.kind == "send")
    size = sum(flow.bytes for flow in seen)
    declared_calls = sum(run.traffic.observer_calls for run in runs)
    declared_size = sum(run.traffic.observer_bytes for run in runs)
    if resumed and any(run.changes is not None for run in runs):
        # Where nodes may change, the summary's counts include those of the earlier jobs.
        matches = collectives <= declared_calls and size <= declared_size
    else:
        # The summary counts a message that is sent in several pieces as one call.
        matches = collectives <= declared_calls <= collectives + sends and size == declared_size
    if not matches:
        yield (
            f"during the iterations, {OBSERVER} carried {counted(collectives, 'collective call')} and "
            f"{counted(sends, 'send')} with {size:,} bytes, but the summary declares "
            f"{counted(declared_calls, 'call')} with {declared_size:,} bytes for the observer."
        )


def _unseen_messages(flows: Sequence[Flow], runs: Sequence[RunRecord], labels: Sequence[str]) -> Iterator[str]:
    """Yield a violation if the summary counts messages that were not recorded, since the audit was then blind."""
    unseen: Counter[tuple[int | None, int | None]] = Counter()
    for run in runs:
        for sender, receiver, messages, *_ in [] if run.traffic.links is None else run.traffic.links.tolist():
            unseen[sender, receiver] += messages
    for flow in flows:
        if (flow.phase, flow.communicator) == ("iterations", ALGORITHM):
            unseen[flow.sender, flow.receiver] -= flow.calls
    for (sender, receiver), count in (+unseen).most_common(1):
        yield (
            f"the summary counts {counted(count, 'message')} from node {node_name(sender, labels)} to node "
            f"{node_name(receiver, labels)} that the audit did not see during the iterations. Your code must not "
            "call MPI_Pcontrol, which marks them."
        )


def _notes(flows: Sequence[Flow], *, private: bool, resumed: bool) -> Iterator[str]:
    if observed := [flow for flow in flows if flow.judgement == "observer" and flow.bytes]:
        calls, size = sum(flow.calls for flow in observed), sum(flow.bytes for flow in observed)
        yield f"The observer made {counted(calls, 'call')} with {byte_size(size)} during the iterations."
    foreign = [
        flow
        for flow in flows
        if flow.judgement == "allowed" and flow.phase != "start-up" and flow.communicator not in (OBSERVER, ALGORITHM)
    ]
    if not any(flow.phase == "start-up" for flow in flows):
        # Set-up then includes the calls that make the job's own two communicators.
        foreign = [flow for flow in foreign if (flow.phase, flow.function) != ("set-up", "MPI_Comm_dup")]
    if foreign:
        which = dict.fromkeys(f"{flow.function} on {flow.communicator} {_during(flow)}" for flow in foreign)
        yield f"These calls are allowed, but dsg-mpi's own code did not make them: {'; '.join(which)}."
    if not private and any(flow.phase != "iterations" and not flow.on_link for flow in flows):
        yield "Set-up and reporting did not keep to the graph's links. With --private they do."
    if resumed:
        yield "The run was resumed, and the audit covers only what was sent since."
