import tempfile

import pytest
from cluster_tools import OPEN_MPI, PACED, make_hosts, program
from launching import run


@pytest.fixture(autouse=True)
def private_session_folder(monkeypatch):
    """Open MPI jobs that share a temporary folder race to make and remove it. Its sockets need a short path."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield


@pytest.fixture
def open_mpi():
    return program(OPEN_MPI)


@pytest.fixture(params=["mpich", "open-mpi"])
def launcher(request):
    """The value for --launcher: None for the default."""
    return program(OPEN_MPI) if request.param == "open-mpi" else None


@pytest.fixture
def hosts():
    with make_hosts(3) as made:
        yield made


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The results folder of the paced job, on two ranks and one host, never stopped."""
    out = tmp_path_factory.mktemp("unbroken")
    run(out, *PACED, "-n", 2)
    return out
