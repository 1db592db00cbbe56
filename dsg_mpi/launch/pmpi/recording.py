"""The launching process's part in an audit: prepare the recorder, and read what it has written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.launch.library import CHOICE
from dsg_mpi.launch.mpiexec import find_launcher, uses_other_hosts
from dsg_mpi.launch.pmpi.build import build_recorder
from dsg_mpi.launch.pmpi.loading import FOLDER, PAYLOADS


class RankCalls(NamedTuple):
    """All calls of one MPI function that one rank made in one phase, to one peer on one communicator."""

    phase: str
    kind: str  # send, put, get, collective or untraceable
    function: str
    communicator: str
    rank: int
    peer: int | None  # None for a collective call, or for a process that is not in the job
    calls: int
    bytes: int


class Recording(NamedTuple):
    folder: Path
    variables: dict[str, str]  # With these in their environment, ranks record their calls.

    def read(self, ranks: int) -> list[RankCalls]:
        """Return the calls of all ranks. Call it when the job has ended."""
        return [calls for rank in range(ranks) for calls in self._read_rank(rank)]

    def _read_rank(self, rank: int) -> Iterator[RankCalls]:
        path = self.folder / f"{rank}.calls"
        lines = path.read_text().splitlines() if path.exists() else []
        if lines[-1:] != ["end"]:
            raise RunError(f"there is no audit, because rank {rank} ended without a full record of its MPI calls.")
        for line in lines[:-1]:
            phase, kind, function, peer, calls, size, communicator = line.split(" ", 6)
            known_peer = int(peer) if int(peer) >= 0 else None
            yield RankCalls(phase, kind, function, communicator, rank, known_peer, int(calls), int(size))


@contextmanager
def recording(
    *, launcher: str | None = None, launcher_args: str = "", hostfile: Path | None = None
) -> Iterator[Recording]:
    """Build the recorder for a launch with these options, in a folder that lasts as long as the block."""
    chosen = find_launcher(launcher)
    # Other hosts cannot see this one's temporary folder, but they often share the working folder.
    place = os.getcwd() if uses_other_hosts(chosen, launcher_args, hostfile) else tempfile.gettempdir()
    try:
        payloads = _payload_variables()
        temporary = tempfile.TemporaryDirectory(prefix=".dsg-audit-", dir=place, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"--audit cannot write to {error.filename}: {error.strerror}. Use another folder.") from None
    with temporary as folder:
        library = build_recorder(Path(folder), chosen, launcher_args)
        yield Recording(Path(folder), {FOLDER: folder, CHOICE: str(library), **payloads})


def _payload_variables() -> dict[str, str]:
    if not os.environ.get(PAYLOADS):
        return {}
    folder = Path(os.environ[PAYLOADS]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return {PAYLOADS: str(folder)}
