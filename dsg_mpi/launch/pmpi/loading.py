"""A rank's part in an audit: load the recorder ahead of the MPI library."""

import os
from pathlib import Path

from dsg_mpi.core.errors import InputError

FOLDER = "DSG_MPI_AUDIT_FOLDER"  # It holds the recorder and gets the records. The process that launches sets it.
PAYLOADS = "DSG_MPI_AUDIT_PAYLOADS"  # If the user names a folder here, it gets every byte that each rank sends.
RECORDER = "recorder.so"


class _State:
    folder: Path | None = None  # set once the recorder is loaded
    failure: str | None = None  # why it could not be


def load_recorder(library: str | None) -> None:
    """Load the recorder if this job is audited. It must come before mpi4py.MPI, whose calls then go through it."""
    folder = os.environ.pop(FOLDER, None)  # A job that this rank starts must not write to the same records.
    if not folder:
        return
    import ctypes

    try:
        ctypes.CDLL(library)  # The recorder then binds to this very file, whatever LD_LIBRARY_PATH says.
        recorder = ctypes.CDLL(os.path.join(folder, RECORDER), os.RTLD_GLOBAL)
    except OSError as error:
        _State.failure = str(error)  # It is raised later, when the ranks can share an error.
        return
    payloads = os.environ.get(PAYLOADS)
    recorder.dsg_record_into(os.fsencode(folder), os.fsencode(payloads) if payloads else None)
    _State.folder = Path(folder)


def records_folder() -> Path | None:
    """Return the folder that this rank's calls are recorded into, or None if they are not recorded."""
    return _State.folder


def require_recorder() -> None:
    """Refuse --audit on a rank whose calls are not being recorded."""
    if _State.failure:
        raise InputError(
            f"--audit cannot load its recorder on {os.uname().nodename} ({_State.failure}). On several hosts, start "
            "from a folder that all of them share. On one, set TMPDIR to a folder whose programs may be run."
        )
    if _State.folder is None:
        raise InputError(
            "--audit must start the ranks itself, to watch them from their first MPI call to their last. Leave out "
            "mpiexec or srun, and give -n and, if need be, --launcher; or pass --no-audit."
        )
