"""What the doctor has found, as text and as JSON."""

import json
import textwrap
from collections.abc import Sequence
from typing import Literal, NamedTuple

Status = Literal["ok", "note", "warning", "broken"]
WIDTH = 100

# Each of these is listed at the end of the report, unless a finding of the same name has already given a cure.
TRAPS = {
    "match": "N worlds of one, or 'unsupported PMI version': use `srun --mpi=pmi2`, or the library's own mpiexec, "
    "or set MPI4PY_LIBMPI to the launcher's libmpi.",
    "shared memory": "SIGBUS in a container: enlarge /dev/shm, as with `docker run --shm-size=1g`.",
    "ssh": "Open MPI will not start without ssh: install it, or let `dsg-mpi run -n N` launch.",
    "limits": "Open MPI refuses root, or more ranks than cores: add --allow-run-as-root or --oversubscribe.",
    "signals": "No checkpoint after Ctrl-C under Open MPI's mpiexec: send it SIGUSR1 instead.",
    "hostfile": "A rejected hostfile: Hydra reads `host:4`, Open MPI `host slots=4`, and --hostfile both.",
    "scripts": "Your own script hangs when one rank raises: call `dsg_mpi.world()`, or use `python -m mpi4py`.",
    "spawn": "Spawn is disabled, or pickled messages stop at 2 GiB: dsg-mpi never spawns, and splits large ones.",
}


class Finding(NamedTuple):
    """The outcome of one check, with the cure if something is wrong."""

    name: str
    status: Status
    detail: str
    cure: str = ""


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 rank" or "2 ranks"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def is_healthy(findings: Sequence[Finding]) -> bool:
    return all(finding.status != "broken" for finding in findings)


def as_json(findings: Sequence[Finding]) -> str:
    checks = [finding._asdict() for finding in findings]
    return json.dumps({"format": 1, "ok": is_healthy(findings), "checks": checks, "other_traps": _traps(findings)})


def from_json(output: str) -> list[Finding]:
    """Return the findings in a job's output, which may also hold text from a launcher or a login script."""
    lines = [line[line.index('{"format"') :] for line in output.splitlines() if '{"format"' in line]
    return [Finding(**check) for check in json.loads(lines[-1])["checks"]] if lines else []


def as_text(findings: Sequence[Finding]) -> str:
    def wrapped(head: str, text: str) -> str:
        return textwrap.fill(
            text,
            WIDTH,
            initial_indent=head,
            subsequent_indent=" " * len(head),
            break_on_hyphens=False,
            break_long_words=False,
        )

    lines = []
    for name, status, detail, cure in findings:
        lines.append(wrapped(f"{status:<9}{name:<15}", detail))
        if cure:
            lines.append(wrapped(" " * 24, f"Cure: {cure}"))
    lines += ["", "Other known traps:", *(wrapped("- ", trap) for trap in _traps(findings)), ""]
    broken = dict.fromkeys(finding.name for finding in findings if finding.status == "broken")
    return "\n".join([*lines, f"Broken: {', '.join(broken)}." if broken else "MPI works."])


def _traps(findings: Sequence[Finding]) -> list[str]:
    cured = {finding.name for finding in findings if finding.cure}
    return [trap for name, trap in TRAPS.items() if name not in cured]
