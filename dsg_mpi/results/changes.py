"""In words: which nodes left a run or entered it, and what its figures then refer to."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from dsg_mpi.results.records import NodeChange, PartResult, RunRecord

MOST_NAMED = 8  # nodes, events or parts in a row
REAL_DEATHS = ("died", "went silent")  # the events that --survive meets, as against acted ones


def named(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - MOST_NAMED:,} more" * (len(labels) > MOST_NAMED)
    return f"node{'s' * (len(labels) > 1)} {', '.join(labels[:MOST_NAMED])}{more}"


def describe_changes(changes: Sequence[NodeChange]) -> Iterator[str]:
    for (iteration, event), group in groupby(changes, lambda change: (change["iteration"], change["event"])):
        alike = list(group)
        text = f"{named([change['node'] for change in alike])} {event} at iteration {iteration:,}"
        if event in REAL_DEATHS:
            text = text.replace(event + " at", event.upper() + " at") + f", after {alike[0]['seconds']:.1f} s"
        yield text


def account(run: RunRecord) -> Iterator[str]:
    """Sentences for below a table of results."""
    if not (run.changes and run.parts):
        return
    events = list(describe_changes(run.changes))
    more = f"; and {len(events) - MOST_NAMED:,} more changes" * (len(events) > MOST_NAMED)
    yield f"{'; '.join(events[:MOST_NAMED])}{more}."
    if len(run.parts) == 1:
        count, has_errors = len(run.parts[0]["nodes"]), run.relative_error is not None
        nodes = "the one survivor" if count == 1 else f"the {count:,} survivors"
        yield f"The figures are those of {nodes}" + ", and errors are against the survivors' optimum" * has_errors + "."
        return
    yield (
        f"The network is split into {len(run.parts):,} parts, so there is no one answer. Each part solves for its own "
        "costs alone, and its errors are against its own optimum. The summary's `parts` holds their solutions."
    )
    for number, part in enumerate(run.parts[:MOST_NAMED], 1):
        yield f"Part {number}, {named(part['nodes'])}: {_outcome(part)}"


def _outcome(part: PartResult) -> str:
    facts = [f"{part['status']} after {part['iterations']:,} iterations"]
    facts += [f"error {part['relative_error']:.1e}"] if part["relative_error"] is not None else []
    facts += [f"test {name} {value:.4g}" for name, value in (part["test"] or {}).items() if name != "rows"]
    return f"{', '.join(facts)}. {part['advice'] or ''}".rstrip()
