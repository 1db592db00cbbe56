"""Ranks that each call `solve` never have their own options ignored in silence."""

import json

import numpy as np
import pytest
from launching import PYTHON, ROOT, execute, mpiexec

W = np.eye(3) * 0.7 + 0.1


@pytest.fixture(scope="module")
def outcomes():
    done = execute([*mpiexec(3), PYTHON, ROOT / "tests/programs/own_options.py"])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("call", "start"),
    [
        ("own starts", [[10, 10], [20, 20], [30, 30]]),
        ("rank 0's start", [[10, 10]] * 3),
        ("one matrix", [[0, 1], [2, 3], [4, 5]]),
    ],
)
@pytest.mark.slow
def test_one_round_mixes_the_starts_that_were_given(outcomes, call, start):
    np.testing.assert_allclose(outcomes[call]["x"], W @ start, atol=1e-9)
    assert outcomes[call]["warnings"] == []


def test_starts_that_do_not_fit_together_are_refused(outcomes):
    assert "rank 1 does not" in outcomes["one start lacking"]["error"]
    assert "2 and 3 numbers" in outcomes["unequal starts"]["error"]


def test_an_option_that_only_rank_0_decides_is_named(outcomes):
    (warning,) = outcomes["own seeds"]["warnings"]
    assert warning.startswith("rank 2 passes another `seed`")
