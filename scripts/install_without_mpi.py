"""Install dsg-mpi into this Python's environment without the mpich wheel, so that it uses the site's MPI.

    python scripts/install_without_mpi.py
    python scripts/install_without_mpi.py --extras torch --user

Other options go to `pip install`. pip cannot leave one dependency out, so this installs a copy of the project whose
pyproject.toml lacks that one. All others are installed as declared there, and `pip check` finds nothing missing.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MPI_REQUIREMENT = re.compile(r'^ *"mpich\b[^"]*",\n', re.MULTILINE)


def copy_without_mpi(target: Path) -> None:
    shutil.copytree(ROOT / "dsg_mpi", target / "dsg_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "LICENSE"):
        shutil.copy(ROOT / name, target)
    project, removed = MPI_REQUIREMENT.subn("", (ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    if removed != 1:
        sys.exit("pyproject.toml must list mpich once, on a line of its own.")
    (target / "pyproject.toml").write_text(project, encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--extras", metavar="NAME,...", help="optional dependencies, such as torch")
    given, pip_options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        copy_without_mpi(Path(folder))
        requirement = f"{folder}[{given.extras}]" if given.extras else folder
        status = subprocess.call([sys.executable, "-m", "pip", "install", *pip_options, requirement])
    if status == 0 and any(metadata.distributions(name="mpich")):
        print(f"mpich was installed here before. Remove it with `{sys.executable} -m pip uninstall mpich`.")
    return status


if __name__ == "__main__":
    sys.exit(main())
