"""The doctor's check that the MPICH installed with dsg-mpi does not take over the user's other MPI programs."""

import os
import shlex
import shutil
import sys
from importlib import metadata
from pathlib import Path

from dsg_mpi.launch.ancestry import launcher_processes
from dsg_mpi.launch.doctor.report import Finding
from dsg_mpi.launch.library import CHOICE, library_that_loads

NAME = "site's MPI"


def examine_site_mpi() -> list[Finding]:
    """Return a finding if this Python environment has the mpich wheel, and the machine has another MPI too."""
    wheel = _wheel_files()
    on_path = [found for folder in os.get_exec_path() if (found := shutil.which("mpiexec", path=folder))]
    launchers = [*(program for _, program in launcher_processes()), *map(Path, on_path)]
    site = next((launcher for launcher in launchers if not _is_from_a_wheel(launcher, wheel)), None)
    if not wheel or site is None:
        return []
    effects = []
    if library_that_loads(os.environ.get(CHOICE)) in wheel:
        is_open_mpi = site.resolve().with_name("ompi_info").exists()
        outcome = "abort with 'unsupported PMI version'" if is_open_mpi else "miss the site's fast network"
        effects.append(f"your other mpi4py programs load it, and under {site} they {outcome}")
    if on_path and Path(on_path[0]).resolve() in wheel:
        effects.append("its mpiexec, mpirun and mpicc hide the site's on PATH")
    if not effects:
        return [Finding(NAME, "ok", f"the mpich wheel leaves other programs to {site}")]
    cure = (
        f"Run `{shlex.quote(sys.executable)} -m pip uninstall mpich`; dsg-mpi then uses the site's MPI too. Install "
        "later versions with `python scripts/install_without_mpi.py`. Or keep dsg-mpi in an environment of its own."
    )
    return [Finding(NAME, "warning", f"the mpich wheel is a second MPI here: {'; '.join(effects)}", cure)]


def _wheel_files() -> set[Path]:
    try:
        return {Path(file.locate()).resolve() for file in metadata.distribution("mpich").files or ()}
    except metadata.PackageNotFoundError:
        return set()


def _is_from_a_wheel(launcher: Path, wheel: set[Path]) -> bool:
    """Return whether a launcher is this environment's, or that of another virtual environment on PATH."""
    real = launcher.resolve()
    return real in wheel or (real.parent.parent / "pyvenv.cfg").exists()
