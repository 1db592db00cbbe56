"""Parquet, ARFF, MATLAB and IDX files as data."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import arff, savemat

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.encode import encode
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.quadratics import read_quadratics
from dsg_mpi.inputs.data.shard import DataOptions

X, Y = np.array([[1.5, 0], [0, 2], [3, 4]]), np.array([1, 0, 1])
ATTRIBUTES = """% a comment, with 'a quote
@RELATION houses
@attribute 'floor area' REAL
@attribute zone {3, 1, 2}
@attribute sold {no,'yes, at 5%'}
@data
"""
DENSE = "1.5,3,no\n0, 1,'yes, at 5%'\n% more\n4,2,no\n"


def read(path, task="binary", **options):
    (shard,), schema, *_ = load([path], DataOptions(task, **options))
    return shard, schema


def test_parquet_leaves_out_the_index(tmp_path):
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y}, pd.Index([9, 4, 7], name="id")).to_parquet(tmp_path / "a")
    shard, schema = read(tmp_path / "a", standardize=False, intercept=False, separator=";")
    assert np.array_equal(shard.features, X) and np.array_equal(shard.targets, 2 * Y - 1)
    assert any("index, 'id'" in note for note in schema.notes)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a")


@pytest.mark.parametrize("rows", [DENSE, "{0 1.5}\n{1 1, 2 'yes, at 5%'}\n{0 4,1 2}\n", DENSE + "?,1,no % a gap\n"])
def test_arff(tmp_path, rows):
    (tmp_path / "a").write_text(ATTRIBUTES + rows)
    shard, schema = read(tmp_path / "a", standardize=False, intercept=False)
    assert (schema.feature_names, schema.classes) == (
        ["floor area", "zone=1", "zone=2", "zone=3"],
        ["no", "yes, at 5%"],
    )
    assert shard.features.tolist() == [[1.5, 0, 0, 1], [0, 1, 0, 0], [4, 0, 1, 0]]
    assert shard.targets.tolist() == [-1, 1, -1]


def test_arff_numbers_match_scipy(tmp_path):
    rows = "".join(f"{a!r},{b!r}\n" for a, b in np.random.default_rng(0).normal(size=(9, 2)).tolist())
    (tmp_path / "a").write_text(f"@relation r\n@attribute a numeric\n@attribute b real\n@data\n{rows}")
    shard, _ = read(tmp_path / "a", "regression", standardize=False)
    expected, _ = arff.loadarff(tmp_path / "a")
    assert np.array_equal(shard.features[:, 0], expected["a"]) and np.array_equal(shard.targets, expected["b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ATTRIBUTES + "1,3\n", "line 7: 2 values, for 3"),
        (ATTRIBUTES + "1,4,no\n", "line 7: '4' is not among"),
        (ATTRIBUTES + "{3 1}\n", "line 7: this is not a sparse row"),
        (ATTRIBUTES.replace("REAL", "relational"), "line 3"),
        (ATTRIBUTES.replace("@data", ""), "no @data"),
        (ATTRIBUTES, "no rows"),
    ],
    ids=range(6),
)
def test_arff_errors(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    "variables",
    [
        {"X": X, "y": Y, "w": Y},
        {"x": sparse.csc_array(X), "Y": Y[:, None]},
        {"set": {"X": X, "y": Y}},
        {"a": X, "b": Y},
    ],
)
def test_matlab(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    shard, schema = read(tmp_path / "a.mat")
    assert np.array_equal(sparse.csr_array(shard.features).toarray(), X) and shard.targets.tolist() == [1, -1, 1]
    assert any("did not use 'w'" in note for note in schema.notes) == ("w" in variables)


@pytest.mark.parametrize("variables", [{"a": X, "b": Y, "c": Y}, {"a": X, "b": X, "y": Y}, {"X": X}])
def test_matlab_variables_are_not_guessed(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(InputError, match="not clear which"):
        read(tmp_path / "a.mat")


def test_unused_arrays_get_a_note(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=Y, weights=Y)
    assert any("did not use 'weights' (3,)" in note for note in read(tmp_path / "a.npz")[1].notes)
    np.savez(tmp_path / "a.npz", A=np.eye(2), b=[1, 2], c=3)
    read_quadratics(tmp_path / "a.npz", single=True, notes=(notes := []))
    assert notes == [f"{tmp_path / 'a.npz'}: did not use 'c' ()"]


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype(np.uint8).tobytes()


def test_idx_pairs(tmp_path):
    pixels = np.arange(0, 240, 20).reshape(3, 2, 2)
    images, labels = tmp_path / "a-images-idx3-ubyte.gz", tmp_path / "a-labels-idx1-ubyte"
    images.write_bytes(gzip.compress(idx(pixels)))
    with pytest.raises(InputError, match="no file of labels"):
        read(images)
    labels.write_bytes(idx(Y))
    shard, schema = read(images)
    assert np.array_equal(shard.features, pixels.reshape(3, 4) / 255) and shard.targets.tolist() == [1, -1, 1]
    assert "divided by 255" in schema.notes[0]
    assert np.array_equal(encode(schema, images).features, shard.features)
    with pytest.raises(InputError, match="only labels"):
        read(labels)
    for content, message in [(idx(Y[:2]), "3 images, but"), (idx(Y)[:-1], "cut short")]:
        labels.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(images)
