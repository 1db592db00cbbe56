"""LIBSVM and .npz data, and quadratic costs from .npz."""

import io
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import StandardScaler

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.quadratics import read_quadratics
from dsg_mpi.inputs.data.shard import DataOptions
from dsg_mpi.inputs.files import stream

quick = settings(
    derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
X = np.array([[1.0, 0, 2], [0, 0, 3], [4, 0, 0], [0, 0, 0]])
Y = np.array([0, 1, 1, 0])


def read(path, task="regression", **options):
    (shard,), schema, *_ = load([path], DataOptions(task, **options))
    return shard, schema


@pytest.fixture
def text(tmp_path):
    def write(content):
        (tmp_path / "data").write_text(content, encoding="utf-8")
        return tmp_path / "data"

    return write


@pytest.fixture
def arrays(tmp_path):
    def write(**content):
        np.savez(tmp_path / "data.npz", **content)
        return tmp_path / "data.npz"

    return write


NUMBERS = st.floats(-1e6, 1e6)


@quick
@given(
    st.lists(st.tuples(NUMBERS, st.dictionaries(st.integers(0, 2000), NUMBERS, max_size=5)), max_size=8),
    st.sampled_from([" ", "\t", "  "]),
    st.sampled_from(["\n", " \r\n", " # 1:2\n", "\n\n"]),
)
def test_libsvm_matches_scikit_learn(text, monkeypatch, rows, gap, end):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 64)
    lines = (gap.join([repr(y), *(f"{j}:{x[j]!r}" for j in sorted(x))]) for y, x in [(1, {3: 1}), *rows])
    path = text(end.join(lines))
    shard, _ = read(path)
    features, labels = load_svmlight_file(str(path))
    assert np.array_equal(shard.features.toarray(), features.toarray())
    assert np.array_equal(shard.targets, labels)


@pytest.mark.parametrize(("low", "high"), [("0", "1"), ("1", "2"), ("-1", "+1"), ("9", "10")])
def test_libsvm_labels(text, low, high):
    shard, schema = read(text(f"# data\n{high} qid:7 3:2 1:1\n{low}\n"), "binary")
    assert shard.features.toarray().tolist() == [[1, 0, 2], [0, 0, 0]]
    assert shard.targets.tolist() == [1, -1]
    assert list(schema.feature_names) == ["x1", "x2", "x3"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "past the limit"),
        ("1 " + "9" * 5000 + ":1", "past the limit"),
        ("1 2:1 2:3", "twice"),
        ("1 2:nan", "not a finite"),
        ("1 2:1e999", "not a finite"),
        ("1 2: 3", "not a finite"),
        ("1 2:1:3 4", "not a finite"),
        ("1 2:0,5", "--decimal"),
        ("1 -2:1", "not an index"),
        ("1 2.5:1", "not an index"),
        ("1 7", "not an index"),
        ("2:1 3:1", "the label"),
        ("1,2 3:1", "one label"),
    ],
    ids=range(13),
)
def test_libsvm_errors(text, monkeypatch, line, message):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 16)
    with pytest.raises(InputError, match=f"line 6: .*{message}"):
        read(text("1 1:1 2:1\n" * 5 + line))


@settings(quick, max_examples=150)
@given(st.text("12 :.-e\n", max_size=12))
def test_libsvm_accepts_only_what_plain_python_does(text, tail):
    content = "1 1:1 2:1 3:1 4:1 5:1 6:1 7:1\n2 1" + tail
    try:
        shard, _ = read(text(content))
    except InputError as error:
        assert "line" in str(error)
        return
    for i, words in enumerate(filter(None, map(str.split, content.split("\n")))):
        row = shard.features[[i]]
        pairs = sorted((int(j) - 1, float(x)) for j, x in (word.split(":") for word in words[1:]))
        assert (shard.targets[i], list(zip(row.indices, row.data, strict=True))) == (float(words[0]), pairs)


def test_a_table_of_times_is_not_libsvm(text):
    _, schema = read(text("day time y\n1 10:30 5\n2 11:45 6\n"))
    assert schema.feature_names == ["day", "time=10:30", "time=11:45"]


def test_arrays_are_left_as_they_are_by_default(arrays):
    shard, schema = read(arrays(X=X, y=np.array(["b", "a", "c", "a"])), "multiclass")
    assert np.array_equal(shard.features, X)
    assert (shard.targets.tolist(), schema.classes) == ([1, 0, 2, 0], ["a", "b", "c"])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_arrays_are_scaled_but_stay_sparse(arrays, layout):
    saved = io.BytesIO()
    sparse.save_npz(saved, sparse.csr_array(X).asformat(layout))
    saved.seek(0)
    shard, _ = read(arrays(**np.load(saved), y=Y), standardize=True, intercept=True)
    expected = np.column_stack([StandardScaler(with_mean=False).fit_transform(X), np.ones(4)])
    assert shard.features.format == "csr" and shard.features.nnz == 8
    np.testing.assert_allclose(shard.features.toarray(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"X": X}, "not X and y"),
        ({"X": X, "y": Y[1:]}, "shape"),
        ({"X": X[:0], "y": Y[:0]}, "shape"),
        ({"X": np.where(X == 3, np.nan, X), "y": Y}, r"X\[1, 2\] is nan"),
        ({"X": X + 1j, "y": Y}, "real numbers"),
        ({"X": X.astype(object), "y": Y}, "pickled"),
        ({"data": [1.0], "indices": [9], "indptr": [0, 1], "shape": [1, 2], "y": [1]}, "valid sparse"),
        ({"data": [1.0], "indices": [0], "indptr": [0, 1], "shape": [1, 10**12], "y": [1]}, "limit"),
    ],
)
def test_array_errors(arrays, content, message):
    with pytest.raises(InputError, match=message):
        read(arrays(**content))


def test_a_huge_declared_shape_is_refused_before_allocating(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("X.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(InputError, match="limit"):
        read(tmp_path / "a.npz")


def test_a_truncated_archive(arrays):
    path = arrays(X=X, y=Y)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_quadratics(arrays):
    a, b = np.array([np.eye(2), [[2, 1], [1, 2]]]), np.array([[1, 2], [3, 4]])
    for found, saved in zip(read_quadratics(arrays(A=a, b=b)), (a, b), strict=True):
        assert np.array_equal(found, saved) and found.dtype == float
    for found, saved in zip(read_quadratics(arrays(A=a[1], b=b[1]), single=True), (a, b), strict=True):
        assert np.array_equal(found, saved[1:])
    with pytest.raises(InputError, match="one node's file"):
        read_quadratics(arrays(A=a, b=b), single=True)
    with pytest.raises(InputError, match="shape"):
        read_quadratics(arrays(A=a, b=b[:1]))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0], [0, np.inf]], "finite"),
    ],
)
def test_a_bad_quadratic_names_its_node(arrays, matrix, message):
    with pytest.raises(InputError, match=f"node 1: .*not {message}"):
        read_quadratics(arrays(A=np.array([np.eye(2), matrix]), b=np.ones((2, 2))))
