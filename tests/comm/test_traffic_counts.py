"""Where nothing is lost, every message that is sent is delivered."""

import numpy as np
import pytest

import dsg_mpi

OPTIONS = {"nodes": 4, "graph": "star", "tol": 0, "iterations": 600, "progress": "off"}


@pytest.mark.parametrize(
    "options",
    [
        {"method": ["auto-newton", "led@local_steps=1000"], "engine": "local"},
        {"method": ["auto-newton", "led@local_steps=1000"], "engine": "mpi"},
        {"method": "auto-newton", "engine": "local", "partition": [{"start": 10**6, "rounds": 1}]},
        {"method": "push-pull", "engine": "local", "graph": "directed-ring"},
    ],
)
@pytest.mark.slow
def test_side_messages_and_control_messages_count_as_delivered(options):
    for result in dsg_mpi.run(**OPTIONS | options).runs:
        sent, delivered = result.traffic.links[:, [2, 4]].T
        assert sent.sum() == result.traffic.messages > 0
        assert np.array_equal(delivered, sent)
