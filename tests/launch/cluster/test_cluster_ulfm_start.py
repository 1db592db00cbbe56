"""--survive does not hang while MPI starts."""

import json
import os
import sys
from pathlib import Path

import pytest
from cluster_tools import OPEN_MPI_FLAGS, lacking
from launching import PYTHON, dsg, execute

pytestmark = pytest.mark.slow

JOB = ["run", "-n", 3, "--graph", "ring", "--method", "nids", "--survive", "--no-plot", "--json"]
UCX = {"OMPI_MCA_pml": "ucx", "OMPI_MCA_btl": "^sm,vader,tcp"}  # as a site's module may export


@pytest.fixture
def ulfm():
    launcher = Path(sys.prefix, "openmpi/bin/mpiexec")
    return str(launcher) if launcher.exists() else lacking("Open MPI 5, which scripts/test.sh installs,")


def test_a_rank_killed_before_mpi_starts_ends_the_job(ulfm, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nif os.environ.get('OMPI_COMM_WORLD_RANK') == '1':\n    os.kill(os.getpid(), 9)\n"
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "DSG_MPI_START_TIMEOUT": "1"}
    done = dsg(*JOB, "--launcher", ulfm, "--out", tmp_path / "out", env=environment, timeout=90)
    assert done.returncode == 1, done.stderr
    assert "MPI did not start within 1 s" in done.stderr
    assert "Traceback" not in done.stderr


def test_ob1_takes_the_place_of_ucx(ulfm, tmp_path):
    done = dsg(*JOB, "--launcher", ulfm, "--out", tmp_path / "out", env=os.environ | UCX, timeout=90)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("so ob1 is used") == 1
    assert json.loads(done.stdout)["runs"][0]["relative_error"] < 1e-5


def test_a_script_that_started_mpi_itself_is_told_to_use_ob1(ulfm):
    script = (
        "import os; from mpi4py import MPI; import dsg_mpi; os.environ['OMPI_MCA_pml'] = 'ucx'\n"
        "try: dsg_mpi.solve(dsg_mpi.paper_cost(0), 'path', comm=MPI.COMM_WORLD)\n"
        "except dsg_mpi.InputError as error: print(error)"
    )
    library = {"MPI4PY_LIBMPI": str(Path(ulfm).parents[1] / "lib/libmpi.so.40")}
    command = [ulfm, *OPEN_MPI_FLAGS, "--with-ft", "ulfm", "-n", 2, PYTHON, "-c", script]
    done = execute(command, env=os.environ | library | {"PRTE_MCA_plm_ssh_agent": "false"}, timeout=90)
    assert done.stdout.count("--mca pml ob1") == 2, done.stderr
