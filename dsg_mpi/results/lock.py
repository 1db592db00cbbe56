"""Keep two runs out of one folder, even if they are on different hosts."""

import fcntl
import os
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from dsg_mpi.core.errors import InputError

NAME = ".dsg-mpi.lock"
BEAT = 1.0  # seconds between heartbeats
# The seconds to wait for the lock, since the ranks of a run that was just killed take a moment to exit.
PATIENCE = 3.0


class FolderLock:
    """A lock on a folder, held through a lock on a file in it.

    NFS and Lustre show a lock on a folder only to the host that took it. Some mounts treat files in the same way, or
    have no locks at all. So the holder also rewrites the file every second as a heartbeat, and another process that
    finds the file written watches whether it still changes.
    """

    def __init__(self, folder: Path, *, seize: bool = False) -> None:
        """Take the lock. With `seize`, take it away from a rank of the same run that has been declared dead."""
        self._path = folder / NAME
        if seize:
            for path in (self._path, *folder.glob(".*.partial")):
                path.unlink(missing_ok=True)
        deadline = time.monotonic() + PATIENCE
        while (descriptor := self._try_lock()) is None:
            if time.monotonic() > deadline:
                raise InputError(f"another run is writing to {folder}. Wait for it, or choose another --out.")
            time.sleep(0.1)
        self._file, self._released = descriptor, threading.Event()
        self._write(0)
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        self._heartbeat.start()

    def _try_lock(self) -> int | None:
        """Return the locked file's descriptor, or None if another process holds the lock."""
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        with suppress(BlockingIOError, FileNotFoundError):
            locked = _lock(descriptor)
            # The previous holder may have removed the file since it was opened.
            if os.path.samestat(os.fstat(descriptor), self._path.stat()) and not self._has_heartbeat(locked):
                return descriptor
        os.close(descriptor)
        return None

    def _has_heartbeat(self, locked: bool) -> bool:
        """Return whether another process keeps rewriting the file. `locked` says that we got the system's lock."""
        first, deadline = self._path.read_bytes(), time.monotonic() + PATIENCE * BEAT
        if not first or (locked and first.split()[:1] == [_host()]):
            return False
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if self._path.read_bytes() != first:  # Opening the file again makes NFS ask its server.
                return True
        return False

    def _write(self, beat: int) -> None:
        with suppress(OSError):  # A full disk is reported by the first result that does not fit.
            os.pwrite(self._file, b"%-64s %10d %12d\n" % (_host(), os.getpid(), beat), 0)
            os.fsync(self._file)

    def _beat(self) -> None:
        for beat in count(1):
            if self._released.wait(BEAT):
                return
            self._write(beat)

    @property
    def is_held(self) -> bool:
        """Whether this process still holds the lock, which a successor may have seized."""
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._file), self._path.stat())
        return False

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        with suppress(OSError):
            if self.is_held:
                self._path.unlink()
        os.close(self._file)


def is_in_use(folder: Path) -> bool:
    """Return whether a run holds the folder. It only reads the heartbeat, and so never gets in that run's way."""
    with suppress(OSError):
        first, deadline = (folder / NAME).read_bytes(), time.monotonic() + PATIENCE * BEAT
        while time.monotonic() < deadline:
            time.sleep(0.05)
            if (folder / NAME).read_bytes() != first:
                return True
    return False


def _lock(descriptor: int) -> bool:
    """Lock the file and return True, or return False if its file system has no locks. Raise if it is locked already."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _host() -> bytes:
    return os.fsencode(os.uname().nodename)
