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

# What a command writes. Where a text is given, a file that holds it shows that the folder's files
# of these names are ours, and not a user's own `figures` or `experiment.toml`.
Files = Mapping[str, str | None]
STAMP = '"format": '
RUN_FILES: Files = {
    "summary.json": STAMP,
    "experiment.toml": "\ncheck_gradient = ",
    **dict.fromkeys(["history.csv", "solution.npz", "details.npz", "coefficients.csv", "convergence.png"]),
    **dict.fromkeys(["allocation.csv", "model.json", "model.npz", "checkpoints", "report.html", "figures"]),
}


class OutputFolder:
    """Checked and locked when built. `clear` removes earlier results, once the input has proved good."""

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
        if (text := self._names[name]) and (self.path / name).is_file():
            with open(self.path / name, "rb") as file:
                return text.encode() in file.read(2**16)
        return False

    def clear(self) -> None:
        for path in (self.path / name for name in reversed([*self._names])):  # the stamped ones last
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        self.lock.release()
        if self._created:
            with suppress(OSError):
                self.path.rmdir()  # succeeds only if nothing was written


def _new_folder(stem: str) -> Path:
    Path("results").mkdir(exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (path := Path("results", f"{stem}-{number:03}")).mkdir()
            break
    return path
