"""The quicker forms of a step against its plain form, on real ranks."""

import json
import os

import numpy as np
import pytest
from launching import PYTHON, ROOT, execute, iterates, mpiexec, run

from dsg_mpi.core.options.method_names import METHODS

RANKS = 4
UNFUSED = ("centralized", "centralized-sgd", "auto-newton", "proxskip", "led", "dsgd", "qg-dsgd", "momentum-tracking")
DECENTRALIZED = [name for name in METHODS if name not in UNFUSED]


@pytest.fixture(scope="module")
def cases():
    done = execute([*mpiexec(RANKS), PYTHON, ROOT / "tests/programs/fused_and_plain.py"])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same(case, fused_ranks=RANKS):
    assert (case["ranks"], case["same_traffic"]) == (fused_ranks, True)
    assert case["apart"] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", DECENTRALIZED)
def test_every_method_is_fused_and_keeps_its_iterates_steps_and_traffic(cases, method):
    assert_same(cases[f"{method}, d = 1"])
    assert_same(cases[f"{method}, d = 3"])


@pytest.mark.slow
def test_random_steps_keep_theirs(cases):
    drawn = [case for name, case in cases.items() if name.startswith("random")]
    assert len(drawn) == 40
    for case in drawn:
        assert_same(case)


@pytest.mark.slow
def test_one_way_links_are_fused(cases):
    assert_same(cases["one-way"])


@pytest.mark.slow
def test_fused_and_plain_ranks_work_together(cases):
    assert_same(cases["hub left out"], RANKS - 1)


@pytest.mark.slow
def test_a_users_method_runs_as_written(cases):
    assert cases["a user's"] == {"ranks": 0, "apart": 0, "same_traffic": True}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Remembers", "RemembersWide"])
def test_a_cost_may_keep_the_x_that_it_was_given(tmp_path, name):
    flags = ["--problem", f"{ROOT}/tests/programs/costs.py:{name}", "-n", 3, "--no-check-gradient"]
    run(tmp_path, *flags, "--tol", 1e-8, "--iterations", 2000)
    np.testing.assert_allclose(iterates(tmp_path)["dsg"], 8 / 6, rtol=1e-8)


def test_a_node_with_no_links_is_gradient_descent(tmp_path):
    flags = ["--problem", f"{ROOT}/tests/programs/costs.py:Shifted", "-n", 1, "--method", "nids,tracking,extra,dgd"]
    run(tmp_path, *flags, "--step", 0.5, "--iterations", 3, "--tol", 0, env=os.environ | {"SHIFT": "8"})
    assert [x.tolist() for x in iterates(tmp_path).values()] == 4 * [[[7.0, 7.0, 7.0]]]
