"""The examples of stepping by hand, of callbacks and of costs that change."""

import re
import runpy
import sys
from unittest.mock import MagicMock

import pytest
from launching import PYTHON, ROOT, execute, mpiexec, run

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.slow


def test_the_sensors_follow_the_source_to_within_twice_their_noise(tmp_path):
    done = execute([*mpiexec(4), PYTHON, EXAMPLES / "moving_source.py"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"source: ([\d.]+)", done.stdout)[1]) < 0.1
    assert (tmp_path / "track.png").read_bytes().startswith(b"\x89PNG")


def test_the_tensorboard_example_logs_both_methods(monkeypatch):
    tensorboard = MagicMock()  # TensorBoard is no dependency, even of the tests.
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", tensorboard)
    runpy.run_path(str(EXAMPLES / "tensorboard_log.py"))
    calls = [call.args for call in tensorboard.SummaryWriter().__enter__().add_scalar.call_args_list]
    for method in ("auto", "nids"):
        values, iterations = zip(*(rest for tag, *rest in calls if tag == f"disagreement/{method}"), strict=True)
        assert iterations[:3] == (0, 10, 20) and values[-1] < values[1] / 100


def test_the_drifting_example_is_tracked(tmp_path):
    flags = ["-n", 3, "--problem", f"{EXAMPLES}/drifting.py:Sensor", "--change-every", 20, "--method", "auto"]
    (summary,) = run(tmp_path, *flags)["runs"]
    assert summary["tracking"]["samples"] == 100 and summary["tracking"]["error"] < 1e-3
