"""`run(FILE, resume=True)` takes the file's options over the stored ones."""

import numpy as np
import pytest

import dsg_mpi

EXPERIMENT = 'nodes = 4\nengine = "local"\nmethod = "nids"\nseed = 3\ntol = 0\n[[node]]\nname = 1\nsleep = 0.1\n'
QUIET = {"progress": "off", "plot": False}


def test_the_file_extends_the_run_and_may_not_change_it(tmp_path):
    file, out = tmp_path / "run.toml", tmp_path / "out"
    file.write_text("iterations = 10\n" + EXPERIMENT)
    dsg_mpi.run(file, out=out, graph="path", **QUIET)

    file.write_text("iterations = 25\n" + EXPERIMENT)
    resumed = dsg_mpi.run(file, out=out, resume=True, **QUIET)
    assert "nids resumes from iteration 10." in resumed.notes
    assert resumed["nids"].iterations == 25
    assert np.array_equal(resumed["nids"].iterates, dsg_mpi.run(file, graph="path", **QUIET)["nids"].iterates)
    assert dsg_mpi.run(file, out=out, resume=True, iterations=30, **QUIET)["nids"].iterations == 30

    file.write_text("iterations = 40\nstep = 0.001\n" + EXPERIMENT)
    with pytest.raises(dsg_mpi.InputError, match="--step has changed"):
        dsg_mpi.run(file, out=out, resume=True, **QUIET)
    with pytest.raises(dsg_mpi.InputError, match=r"missing\.toml"):
        dsg_mpi.run(tmp_path / "missing.toml", out=out, resume=True, **QUIET)
