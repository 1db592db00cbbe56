"""Claim a folder for one run's output, without losing what is there."""

import fcntl
import itertools
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dsg_mpi.errors import InputError

RUN_FILES = (
    "summary.json",
    "history.csv",
    "solution.npz",
    "details.npz",
    "coefficients.csv",
    "convergence.png",
    "experiment.toml",
    "checkpoints",
    "report.html",
    "figures",
)


class OutputFolder:
    """Checked and locked when built. `clear` removes earlier results, once the input has proved good."""

    def __init__(
        self, path: Path | None, *, overwrite: bool, names: Sequence[str] = RUN_FILES, stem: str = "run"
    ) -> None:
        self._names = names
        self._created = path is None or not path.exists()
        try:
            self.path = path or _new_folder(stem)
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            self._lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"cannot write to the folder {path or 'results'}: {cause}. Choose another --out."
            ) from None
        try:
            self._take_lock()
            if not overwrite and (present := [name for name in names if os.path.lexists(self.path / name)]):
                raise InputError(
                    f"{self.path} already holds results ({present[0]}). Choose another --out, or pass --overwrite."
                )
        except InputError:
            self.release()
            raise

    def _take_lock(self) -> None:
        for _ in range(30):  # The ranks of a run that was just killed take a moment to go.
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
            except OSError:
                return None  # Some network file systems have no locks.
        raise InputError(f"another run is writing to {self.path}. Wait for it, or choose another --out.")

    def clear(self) -> None:
        for path in (self.path / name for name in self._names):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        os.close(self._lock)
        if self._created:
            with suppress(OSError):
                self.path.rmdir()  # succeeds only if nothing was written


def _new_folder(stem: str) -> Path:
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (path := Path("results", f"{stem}-{number:03}")).mkdir(parents=True)
            break
    return path
