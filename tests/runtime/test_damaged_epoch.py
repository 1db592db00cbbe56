"""A run whose nodes changed resumes although its era.npz is damaged."""

import numpy as np
import pytest

import dsg_mpi

OPTIONS = {"nodes": 3, "graph": "ring", "method": "nids", "crash": "1:10", "tol": 0, "progress": "off", "plot": False}


@pytest.mark.parametrize(
    ("engine", "damaged", "note"),
    [
        ("local", "era.npz", "resumes from iteration 20"),
        ("local", "era*.npz", "starts from the beginning"),
        ("mpi", "era*.npz", "starts from the beginning"),
    ],
)
@pytest.mark.slow
def test_it_ends_where_the_unbroken_run_does(tmp_path, engine, damaged, note):
    dsg_mpi.run(out=tmp_path, iterations=20, engine=engine, **OPTIONS)
    for path in tmp_path.glob(f"checkpoints/nids/{damaged}"):
        path.write_bytes(path.read_bytes()[:100])
    if engine == "local":
        with pytest.raises(dsg_mpi.InputError, match="--seed has changed"):
            dsg_mpi.run(out=tmp_path, resume=True, seed=5, progress="off")

    resumed = dsg_mpi.run(out=tmp_path, resume=True, iterations=30, progress="off", plot=False)
    unbroken = dsg_mpi.run(iterations=30, engine="local", **OPTIONS)["nids"]
    assert any(note in each for each in resumed.notes)
    np.testing.assert_allclose(resumed["nids"].iterates, unbroken.iterates, rtol=1e-12)
    np.testing.assert_allclose(resumed["nids"].history["relative_error"], unbroken.history["relative_error"])
