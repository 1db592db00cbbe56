"""A history.csv that was cut short does not load in silence."""

import warnings

import numpy as np
import pytest

import dsg_mpi

OPTIONS = {"nodes": 4, "graph": "path", "engine": "local", "iterations": 20, "tol": 0, "progress": "off", "plot": False}


@pytest.mark.parametrize(
    ("lines", "characters", "expected"),
    [(-1, 0, "for extra it ends at iteration 19 of 20"), (-21, 0, "for extra it has no rows"), (None, 3, "19 of 20")],
)
def test_a_cut_is_named_and_resume_mends_it(tmp_path, lines, characters, expected):
    whole = dsg_mpi.run(out=tmp_path, method="nids,extra", **OPTIONS)
    file = tmp_path / "history.csv"
    text = "".join(file.read_text().splitlines(keepends=True)[:lines])
    file.write_text(text[: len(text) - characters])
    with pytest.warns(UserWarning, match=expected):
        assert expected in dsg_mpi.load(tmp_path).notes[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dsg_mpi.run(out=tmp_path, resume=True, progress="off", plot=False)
        mended = dsg_mpi.load(tmp_path)
    np.testing.assert_allclose(mended["extra"].history["relative_error"], whole["extra"].history["relative_error"])


@pytest.mark.parametrize(
    "options",
    [
        {"observer": False},
        {"reference": False},
        {"crash": "1:5", "join": "1:9"},
        {"crash": "1:5", "tol": 1e-3, "iterations": 1000},
        {"step": 1e3, "iterations": 1000},
        {"target_error": 1e-3, "iterations": 1000},
    ],
)
def test_a_whole_history_gives_no_warning(tmp_path, options):
    dsg_mpi.run(out=tmp_path, method="nids", **OPTIONS | options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not any("cut short" in note for note in dsg_mpi.load(tmp_path).notes)
