"""Claim a folder for one run's output, without losing what is there."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.results.lock import FolderLock

# The names of the files that a command writes, some of them with a marker text. If one of the files contains its
# marker, then dsg-mpi wrote the folder, and its `figures` or `experiment.toml` is not the user's own.
Files = Mapping[str, str | None]
FORMAT_MARKER = '"format": '
RUN_FILES: Files = {
    "summary.json": FORMAT_MARKER,
    "experiment.toml": "\ncheck_gradient = ",
    **dict.fromkeys(
        ["history.csv", "solution.npz", "details.npz", "coefficients.csv", "convergence.png", "interim.npz"]
    ),
    **dict.fromkeys(
        ["allocation.csv", "model.json", "model.npz", "audit.json", "checkpoints", "report.html", "figures"]
    ),
}


class OutputFolder:
    """A folder for results, which the constructor checks and locks.

    Earlier results stay until `clear` is called, so that bad input does not destroy them.
    """

    def __init__(
        self, path: Path | None, *, overwrite: bool, names: Files = RUN_FILES, stem: str = "run", seize: bool = False
    ) -> None:
        self._names = names
        self._created = path is None or not path.exists()
        try:
            self.path = path or _new_folder(stem)
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            self.lock = FolderLock(self.path, seize=seize)
        except OSError as error:
            cause = "it is a file or a broken link" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"cannot write to the folder {path or 'results'}: {cause}. Choose another --out."
            ) from None
        try:
            present = [name for name in names if os.path.lexists(self.path / name)]
            if present and not any(map(self._is_ours, present)):
                raise InputError(
                    f"{self.path} holds a '{present[0]}' that does not seem to come from dsg-mpi, and would be "
                    "replaced. Choose another --out, or move it away."
                )
            if present and not overwrite:
                raise InputError(
                    f"{self.path} already holds results ({present[0]}). Choose another --out, or pass --overwrite."
                )
        except InputError:
            self.release()
            raise

    def _is_ours(self, name: str) -> bool:
        """Return whether this file contains its marker text."""
        if (text := self._names[name]) and (self.path / name).is_file():
            with open(self.path / name, "rb") as file:
                return text.encode() in file.read(2**16)
        return False

    def clear(self) -> None:
        """Remove the earlier results, and leave all other files."""
        # The files with markers go last, so that a folder that was only partly cleared is still recognized.
        for path in (self.path / name for name in reversed([*self._names])):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        """Unlock the folder, and remove it if it is new and still empty."""
        self.lock.release()
        if self._created:
            with suppress(OSError):
                self.path.rmdir()  # This succeeds only if nothing was written.


def _new_folder(stem: str) -> Path:
    """Create and return the first of results/STEM-001, results/STEM-002, ... that does not exist."""
    Path("results").mkdir(exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (path := Path("results", f"{stem}-{number:03}")).mkdir()
            break
    return path
