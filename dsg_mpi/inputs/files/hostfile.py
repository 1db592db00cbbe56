"""Hostfiles, in the syntax of MPICH's Hydra (`host:4`) or of Open MPI (`host slots=4`)."""

import re
from pathlib import Path

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.text import read_text

_MAX_BYTES = 2**26
# Names reach a launcher's command line, so none may look like an option or hold shell syntax.
_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}"
_HOST = re.compile(rf"(?:{_NAME}@)?{_NAME}")
_COUNT = re.compile(r"(?:(slots|cpus?|count|max[-_]slots)=)?([0-9]{1,18})", re.IGNORECASE)
_HEADER = re.compile(r"(host|hostname|node)s?[\s,;:]+(slots|cores|cpus)", re.IGNORECASE)
_CURE = "Write one host a line, as node1:4 or node1 slots=4."


def read_hostfile(path: Path) -> list[tuple[str, int]]:
    """Return each host with its slots, in the file's order. A repeated host gets the sum of its lines."""
    spellings: dict[str, str] = {}
    slots: dict[str, int] = {}
    for number, line in enumerate(read_text(path, limit=_MAX_BYTES).split("\n"), 1):
        line = line.partition("#")[0].strip()
        words = [word for word in re.split(r"[\s:,;]+", "=".join(map(str.strip, line.split("=")))) if word]
        if not words or (not slots and _HEADER.fullmatch(line)):
            continue
        place = f"{path}, line {number}"
        if not _HOST.fullmatch(words[0]) or words[0].isdigit() or "::" in line:
            raise InputError(f"{place}: {quoted(line)} does not start with a host name or an IPv4 address. {_CURE}")
        host = spellings.setdefault(words[0].lower(), words[0])
        slots[host] = slots.get(host, 0) + _slots(place, words[1:])
    if not slots:
        raise InputError(f"{path} names no hosts. {_CURE}")
    return list(slots.items())


def _slots(place: str, words: list[str]) -> int:
    counts: dict[str, int] = {}
    for word in words:
        count = _COUNT.fullmatch(word)
        if count is None:
            raise InputError(f"{place}: {quoted(word)} is not a number of slots. {_CURE}")
        kind = "most" if word.lower().startswith("max") else "slots"
        if kind in counts:
            raise InputError(f"{place}: the number of slots is given twice. {_CURE}")
        counts[kind] = int(count[2])
    slots = counts.get("slots", counts.get("most", 1))
    if not 1 <= slots <= limits.MAX_NODES:
        raise InputError(
            f"{place}: a host cannot have {slots:,} slots. Give 1 to {limits.MAX_NODES:,}, "
            "or put # before a host that is not to be used."
        )
    return slots
