"""Compile the recorder for the MPI library that a launcher's ranks will load."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.launch.library import CHOICE, library_beside, library_that_loads
from dsg_mpi.launch.mpiexec import Launcher
from dsg_mpi.launch.pmpi.loading import RECORDER
from dsg_mpi.launch.pmpi.wrappers import wrappers

SOURCE = Path(__file__).with_name("recorder.c")
HEADERS = "#include <mpi.h>\n#ifdef OPEN_MPI\n#include <mpi-ext.h>\nint is_open_mpi;\n#endif\n"
SECONDS = 120  # for one run of the compiler
INSTALL_COMPILER = "Install one, as with `apt install gcc libc6-dev`, or name it in the variable CC."


def build_recorder(folder: Path, launcher: Launcher, launcher_args: str) -> Path:
    """Compile the recorder into `folder`, and return the path of the MPI library that it was built for."""
    if sys.platform != "linux":
        raise InputError("--audit works on Linux only. Leave it out.")
    compiler = _find_compiler()
    library = _find_library(launcher, launcher_args)
    contents = library.read_bytes()
    includes, declarations = _find_header(compiler, library, launcher, is_open_mpi=b"ompi_mpi_comm_world" in contents)
    exported = {name.decode() for name in re.findall(rb"(PMPIX?_\w+)\0", contents)}
    (folder / "wrappers.h").write_text("\n".join(wrappers(declarations, exported)))
    flags = ["-shared", "-fPIC", "-pthread", "-w", *includes, f"-I{folder}", "-o", str(folder / RECORDER)]
    done = _run([*compiler, *flags, str(SOURCE), str(library)])
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or done.stderr.splitlines()
        raise InputError(
            f"--audit needs a working C compiler, and {compiler[0]} failed: {' '.join(errors[:2])}. {INSTALL_COMPILER}"
        )
    return library


def _run(command: list[str], source: str = "") -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(command, input=source, capture_output=True, text=True, errors="replace", timeout=SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _find_compiler() -> list[str]:
    chosen = os.environ.get("CC", "").split()
    compiler = chosen or [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    if not shutil.which(compiler[0]):
        raise InputError(f"--audit needs a C compiler, and {compiler[0]} was not found. {INSTALL_COMPILER}")
    if _run([*compiler, "-E", "-x", "c", "-"], "#include <stdio.h>\n").returncode:
        raise InputError(f"--audit needs a C compiler, and {compiler[0]} cannot read <stdio.h>. {INSTALL_COMPILER}")
    return compiler


def _find_library(launcher: Launcher, launcher_args: str) -> Path:
    """Return the library that the ranks would choose for themselves under this launcher."""
    program = Path(launcher.program).resolve()
    if program.name == "srun":
        is_pmix = "pmix" in launcher_args or "pmix" in os.environ.get("SLURM_MPI_TYPE", "")
        choice = library_beside(None, "pmix" if is_pmix else "pmi")
    else:
        choice = library_beside(program, "open-mpi" if launcher.is_open_mpi else "pmi")
    library = library_that_loads(os.environ.get(CHOICE) or choice)
    if library is None:
        raise InputError(f"--audit cannot load the MPI library of {launcher.program}. `dsg-mpi doctor` says why.")
    return library


def _find_header(compiler: list[str], library: Path, launcher: Launcher, *, is_open_mpi: bool) -> tuple[list[str], str]:
    """Return the compiler's flags that lead to this library's mpi.h, and the declarations in it."""
    for includes in _include_flags(library, launcher):
        done = _run([*compiler, "-E", "-P", *includes, "-x", "c", "-"], HEADERS)
        if done.returncode == 0 and ("is_open_mpi" in done.stdout) == is_open_mpi:
            return includes, done.stdout
    package = "libopenmpi-dev" if is_open_mpi else "libmpich-dev"
    raise InputError(
        f"--audit needs the mpi.h that belongs to {library}, and it was not found. Install that MPI's headers, "
        f"as with `apt install {package}`, or name their folder in the variable CPATH."
    )


def _include_flags(library: Path, launcher: Launcher) -> Iterator[list[str]]:
    """Yield the ways in which mpi.h may be found, the most likely first."""
    for folder in (*(parent / "include" for parent in library.parents[:3]), library.parent / "openmpi/include"):
        if (folder / "mpi.h").is_file():
            yield [f"-I{folder}"]
    with suppress(ValueError):
        shown = _run([str(Path(launcher.program).with_name("mpicc")), "-show"]).stdout
        yield [word for word in shlex.split(shown) if word.startswith("-I")]
    yield []
