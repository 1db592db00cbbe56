"""A function of (rank, size) that draws from a global generator gives every rank the same cost."""

import warnings

import numpy as np
import pytest

import dsg_mpi


@pytest.mark.parametrize("engine", ["mpi", "local"])
def test_there_is_a_warning_just_where_the_costs_come_out_equal(engine):
    generator = np.random.default_rng(0)
    centres = np.random.default_rng(0).normal(size=(2, 3))

    def cost(rank, size):
        return dsg_mpi.quadratic_cost(np.eye(3), generator.normal(size=3))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = dsg_mpi.run(costs=cost, nodes=2, graph="path", engine=engine, progress="off")
    np.testing.assert_allclose(results.optimum, centres[0] if engine == "mpi" else centres.mean(axis=0))
    assert any("every node has the same cost" in str(each.message) for each in caught) == (engine == "mpi")
