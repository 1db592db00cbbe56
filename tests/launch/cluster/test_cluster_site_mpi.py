"""Living beside a site's MPI, for which Debian's Open MPI stands."""

import json
import os
import sysconfig
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from cluster_tools import OPEN_MPI_FLAGS, QUIET, program
from launching import PYTHON, ROOT, dsg, execute

pytestmark = pytest.mark.slow
OTHER_PROGRAM = "from mpi4py import MPI; print(MPI.get_vendor()[0], MPI.COMM_WORLD.size)"


def activated(python, site=None):
    """Return the environment of a shell that has the site's MPI, if one is given, and this Python in front of it."""
    folders = [Path(python).parent, *([Path(site).parent] if site else [])]
    kept = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "MPI4PY_LIBMPI")}
    return kept | {"PATH": os.pathsep.join(map(str, folders))}


def site_finding(done):
    report = json.loads(done.stdout)
    assert report["ok"] and done.returncode == 0, done.stdout
    return next((check for check in report["checks"] if check["name"] == "site's MPI"), None)


@pytest.fixture(scope="module")
def without_mpi(tmp_path_factory):
    """Return the Python of a new environment, installed by the documented command.

    So that nothing is downloaded, it sees this environment's packages, except mpich and dsg-mpi itself.
    """
    folder = tmp_path_factory.mktemp("without-mpi")
    assert execute([PYTHON, "-m", "venv", "--without-pip", folder]).returncode == 0
    (packages,) = folder.glob("lib/python*/site-packages")
    (folder / "borrowed").mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not path.name.startswith(("mpich", "dsg_mpi", "__editable__")):
            (folder / "borrowed" / path.name).symlink_to(path)
    (packages / "borrowed.pth").write_text(f"{folder / 'borrowed'}\n")
    python, offline = folder / "bin/python", ["--no-index", "--no-build-isolation", "--no-compile"]
    done = execute([python, ROOT / "scripts/install_without_mpi.py", *offline], env=activated(python), cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return python


def test_the_command_installs_every_dependency_but_mpi(without_mpi):
    folder = without_mpi.parents[1]
    (installed,) = map(metadata.PathDistribution, folder.glob("lib/python*/site-packages/dsg_mpi-*.dist-info"))
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    required = {each for each in installed.requires if "extra ==" not in each}
    assert required == {each for each in declared if not each.startswith("mpich")} != set(declared)
    assert not list(folder.glob("bin/mpi*")) and not list(folder.glob("lib/libmpi*"))


def test_then_both_it_and_other_programs_use_the_sites_mpi(without_mpi, open_mpi, tmp_path):
    options = {"env": activated(without_mpi, open_mpi), "cwd": tmp_path}
    launcher = ["mpiexec", *OPEN_MPI_FLAGS, "--mca", "plm_rsh_agent", program("false"), "-n", 2]
    other = execute([*launcher, without_mpi, "-c", OTHER_PROGRAM], **options)
    assert other.stdout.count("Open MPI") == 2 and other.stdout.count("2") == 2, other.stderr
    for start in (["dsg-mpi", "run", "-n", 2], [*launcher, "dsg-mpi", "run"]):
        done = execute([*start, *QUIET, "--method", "auto", "--json"], **options)
        assert done.returncode == 0, done.stderr
        summary = json.loads(done.stdout)
        assert summary["mpi"].startswith("Open MPI") and summary["runs"][0]["status"] == "converged"
    assert site_finding(execute(["dsg-mpi", "doctor", "--json"], **options)) is None


def test_the_doctor_spots_the_clash_of_a_plain_install(open_mpi):
    environment = activated(PYTHON, open_mpi) | {"PYTHONPATH": str(ROOT)}
    other = execute([open_mpi, *OPEN_MPI_FLAGS, "-n", 2, PYTHON, "-c", OTHER_PROGRAM], env=environment)
    assert "Open MPI" not in other.stdout and "unsupported PMI version" in other.stderr + other.stdout
    finding = site_finding(dsg("doctor", "--json", env=environment))
    assert finding["status"] == "warning" and "unsupported PMI version" in finding["detail"]
    assert "pip uninstall mpich" in finding["cure"] and "scripts/install_without_mpi.py" in finding["cure"]


def test_a_plain_install_runs_where_no_other_mpi_is_in_sight():
    assert site_finding(dsg("doctor", "--json", env=activated(PYTHON) | {"PYTHONPATH": str(ROOT)})) is None
