"""A waiting rank sleeps only where that cannot slow a well-provided run."""

import pytest

from dsg_mpi.network.pace import Pace


@pytest.mark.parametrize(
    ("ranks", "round_seconds", "nap"),
    [(32, 0.005, 0.001), (32, 1.0, 0.002), (32, 0.001, 0), (31, 0.005, 0), (4, 1.0, 0)],
)
def test_naps_need_a_crowded_host_and_long_rounds(monkeypatch, ranks, round_seconds, nap):
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    pace = Pace(ranks)
    assert pace.nap(800, 50.0) == 0
    assert pace.nap(808, 50.0 + 8 * round_seconds) == pytest.approx(nap)


def test_one_pause_brings_no_naps(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    pace = Pace(30)
    assert [pace.nap(8 * epoch, now) for epoch, now in enumerate([0.0, 0.001, 1.0, 1.001])] == [0, 0, 0, 0]
