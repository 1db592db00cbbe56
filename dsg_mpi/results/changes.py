"""Describe in words which nodes left a run or joined it, and what its figures then refer to."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from dsg_mpi.results.records import NodeChange, PartResult, RunRecord, score_name

MOST_NAMED = 8  # the most nodes, events or parts that are listed one by one
REAL_DEATHS = ("died", "went silent")  # These happen under --survive, whereas --crash only simulates a death.


def name_nodes(labels: Sequence[str]) -> str:
    """Return a phrase such as "nodes a, b, c", cut short after MOST_NAMED labels."""
    more = f" and {len(labels) - MOST_NAMED:,} more" if len(labels) > MOST_NAMED else ""
    noun = "nodes" if len(labels) > 1 else "node"
    return f"{noun} {', '.join(labels[:MOST_NAMED])}{more}"


def describe_changes(changes: Sequence[NodeChange]) -> Iterator[str]:
    """Yield a phrase for each group of nodes that had the same event at the same iteration."""
    for (iteration, event), group in groupby(changes, lambda change: (change["iteration"], change["event"])):
        alike = list(group)
        text = f"{name_nodes([change['node'] for change in alike])} {event} at iteration {iteration:,}"
        if event in REAL_DEATHS:
            text = text.replace(event + " at", event.upper() + " at") + f", after {alike[0]['seconds']:.1f} s"
        yield text


def describe_membership(run: RunRecord) -> Iterator[str]:
    """Yield the sentences that go below a table of results if nodes left or joined."""
    if not run.changes:
        return
    events = list(describe_changes(run.changes))
    more = f"; and {len(events) - MOST_NAMED:,} more changes" if len(events) > MOST_NAMED else ""
    yield f"{'; '.join(events[:MOST_NAMED])}{more}."
    if not run.parts:  # The run has not ended.
        return
    if len(run.parts) == 1:
        count, has_errors = len(run.parts[0]["nodes"]), run.relative_error is not None
        nodes = "the one survivor" if count == 1 else f"the {count:,} survivors"
        errors = ", and errors are against the survivors' optimum" if has_errors else ""
        yield f"The figures are those of {nodes}{errors}."
        return
    yield (
        f"The network is split into {len(run.parts):,} parts, so there is no one answer. Each part solves for its own "
        "costs alone, and its errors are against its own optimum. The summary's `parts` holds their solutions."
    )
    for number, part in enumerate(run.parts[:MOST_NAMED], 1):
        yield f"Part {number}, {name_nodes(part['nodes'])}: {_outcome(part)}"


def _outcome(part: PartResult) -> str:
    facts = [f"{part['status']} after {part['iterations']:,} iterations"]
    if part["relative_error"] is not None:
        facts.append(f"error {part['relative_error']:.1e}")
    if (test := part["test"]) and (score := score_name(test)):
        facts.append(f"test {score} {test[score]:.4g}")
        facts += [] if test.get("worst") is None else [f"at the worst node {test['worst']:.4g}"]
    return f"{', '.join(facts)}. {part['advice'] or ''}".rstrip()
