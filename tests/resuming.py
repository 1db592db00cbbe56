"""Resume a run from its folder, and compare it with a run that was never stopped."""

import json

import numpy as np
from launching import dsg, history, iterates

from dsg_mpi.results.model import read_results


def resume(out, *words, status=0, **options):
    done = dsg("resume", out, *words, "--json", "--no-plot", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def assert_same_run(a, b):
    assert list(iterates(a)) == list(iterates(b))
    for method, x in iterates(a).items():
        assert x.tobytes() == iterates(b)[method].tobytes(), method
        for column, values in history(a, method).items():
            if column != "seconds":
                np.testing.assert_allclose(history(b, method)[column], values, rtol=1e-12, atol=1e-15, err_msg=column)
    for first, second in zip(read_results(a).runs, read_results(b).runs, strict=True):
        for name in ("status", "iterations", "rounds", "gradients", "relative_error", "iterations_to_target"):
            assert getattr(first, name) == getattr(second, name), name
        assert np.array_equal(first.traffic.links, second.traffic.links)
        assert np.array_equal(first.node_steps, second.node_steps)
