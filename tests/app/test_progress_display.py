"""Errors reach the display late, so each is shown with its own iteration."""

import re

import pytest

import dsg_mpi
from dsg_mpi.app import console
from dsg_mpi.runtime.monitors import standard


@pytest.mark.parametrize("style", ["lines", "bar"])
def test_each_error_shown_is_that_of_the_iteration_named(monkeypatch, capsys, style):
    for module, name in ((standard, "REPORT_SECONDS"), (console, "LINE_SECONDS"), (console, "BAR_SECONDS")):
        monkeypatch.setattr(module, name, 0.0)
    result = dsg_mpi.run(nodes=8, graph="ring", method="tracking", engine="local", iterations=400, progress=style)
    errors = result["tracking"].history["relative_error"]
    shown = re.findall(r"iteration (\d+), \d+ s, error(?: at (\d+):)? (\S+e.\d\d)", capsys.readouterr().err)
    assert any(earlier for _, earlier, _ in shown)
    for iteration, earlier, error in shown:
        assert error == f"{errors[int(earlier or iteration)]:.1e}"
