"""The Python interface, the examples, and the package as users install it."""

import shutil
import sysconfig
import zipfile

import networkx as nx
import numpy as np
import pytest
from launching import DSG, PYTHON, ROOT, execute, mpiexec, run
from oracles import assert_close

import dsg_mpi
from dsg_mpi import InputError, paper_cost, simulate

EXAMPLES = ROOT / "examples"
COSTS = [paper_cost(node) for node in range(4)]


def test_every_public_name_loads():
    assert all(getattr(dsg_mpi, name).__name__ == name for name in dsg_mpi.__all__)


def test_solve_keeps_to_the_users_communicator():
    done = execute([*mpiexec(4), PYTHON, ROOT / "tests/programs/api_on_halves.py"])
    assert (done.returncode, done.stdout.count("solved")) == (0, 4), done.stderr


@pytest.mark.slow
def test_an_exception_inside_solve_ends_the_job():
    code = (
        "import costs, dsg_mpi; c = dsg_mpi.world(); dsg_mpi.solve(costs.FailsLater(c.rank, 3), 'ring', comm=c, tol=0)"
    )
    done = execute([*mpiexec(3), PYTHON, "-c", code], cwd=ROOT / "tests/programs", timeout=90)
    assert done.returncode == 1
    assert "rank 2" in done.stderr


@pytest.mark.slow
def test_simulate_is_the_command_line_run(tmp_path):
    (expected,) = run(tmp_path, "-n", 4, "--graph", "ring", "--iterations", 15, "--tol", 0)["runs"]
    assert_close(simulate(COSTS, nx.cycle_graph(4), iterations=15, tol=0).solution, np.array(expected["solution"]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"iteration": 5}, "Did you mean 'iterations'"),
        ({"method": "sdg"}, "no method"),
        ({"method": len}, "not a method"),
        ({"tol": -1}, "at least 0"),
        ({"start": np.ones(3)}, "shape"),
        ({"weights": np.eye(4)}, "does not mix"),
        ({"method": "centralized", "start": np.eye(4, 10)}, "start apart"),
        ({"impairments": {"sleep": 0.1}}, "Impairments"),
    ],
)
def test_bad_arguments_raise_input_error(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(COSTS, "ring", **options)


@pytest.mark.slow
def test_ten_thousand_nodes_run_in_process_without_a_dense_matrix():
    import tracemalloc

    costs = [paper_cost(node % 50, dimension=2) for node in range(50)] * 200
    tracemalloc.start()
    result = simulate(costs, "random-regular:6", method="opapc", target_error=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged"
    assert peak < 10_000**2  # an eighth of a dense W


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ([*mpiexec(4), PYTHON, EXAMPLES / "own_script.py"], "converged after"),
        ([PYTHON, EXAMPLES / "own_method.py"], "10 of 10"),
        ([DSG, "run", "-n", 3, "--method", f"{EXAMPLES}/own_method.py:HeavyBall"], "heavy-ball  converged"),
        ([DSG, "run", "-n", 3, "--problem", f"{EXAMPLES}/own_cost.py:Poisson", "--method", "auto"], "converged"),
        ([DSG, "run", EXAMPLES / "bad_network.toml"], "robust-tracking  converged"),
    ],
    ids=["script", "method", "method-on-ranks", "cost", "bad-network"],
)
def test_the_examples_run(tmp_path, command, expected):
    done = execute(command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout


@pytest.mark.slow
def test_a_built_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "dsg_mpi", source / "dsg_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    built = execute([PYTHON, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source])
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        files = {str(path.relative_to(source)) for path in (source / "dsg_mpi").rglob("*") if path.is_file()}
        assert files <= set(wheel.namelist())
    # -S leaves out the hook by which the checkout is installed.
    paths = [str(tmp_path / "site"), sysconfig.get_path("purelib")]
    code = f"import sys; sys.path += {paths}; from dsg_mpi.app.cli.main import main; sys.exit(main())"
    done = execute([PYTHON, "-S", "-c", code, "run", "-n", 3, "--engine", "local"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
