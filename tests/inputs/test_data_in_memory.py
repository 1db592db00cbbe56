"""Frames and arrays give the bits of the files that hold the same."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.csv
import pytest
from scipy import sparse

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.encode import predictions
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "name": [f"person {i}" for i in range(40)],
        "size": np.where(np.arange(40) % 9 == 0, np.nan, RANDOM.normal(size=40).round(6)),
        "doors": RANDOM.integers(2, 5, 40),
        "town": RANDOM.choice(np.array(["Oslo", "oslo ", "Lima", None]), 40),
        "new": RANDOM.random(40) < 0.5,
        "day": RANDOM.choice(["2020-01-31", "2021-06-01"], 40),
        "sold": RANDOM.choice(["yes", "no"], 40),
    }
)
X, Y = RANDOM.normal(size=(12, 3)), np.arange(12) % 2


def assert_same_bits(one, other):
    for a, b in [(one.shards[0], other.shards[0]), *[(one.test, other.test)] * (one.test is not None)]:
        assert type(a.features) is type(b.features) and a.features.shape == b.features.shape
        dense = [part.toarray() if sparse.issparse(part) else part for part in (a.features, b.features)]
        assert dense[0].tobytes() == dense[1].tobytes() and a.targets.tobytes() == b.targets.tobytes()
    assert list(one.schema.feature_names) == list(other.schema.feature_names)
    assert one.schema.classes == other.schema.classes


READERS = {
    "pandas": pd.read_csv,
    "nullable": lambda path: pd.read_csv(path, dtype_backend="numpy_nullable"),
    "arrow types": lambda path: pd.read_csv(path, dtype_backend="pyarrow"),
    "typed": lambda path: pd.read_csv(path, parse_dates=["day"], dtype={"town": "category", "sold": object}),
    "indexed": lambda path: pd.read_csv(path).set_axis(range(80, 0, -2)),
    "polars": lambda path: pl.read_csv(path, try_parse_dates=True, schema_overrides={"town": pl.Categorical}),
    "arrow": pyarrow.csv.read_csv,
}
OPTIONS = [
    DataOptions("binary"),
    DataOptions("regression", label="size", drop=("day",), categorical=("doors",), missing="mean", test=0.25),
]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("options", OPTIONS)
def test_a_frame_gives_the_bits_of_its_file(tmp_path, reader, options):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    frame, expected = READERS[reader](tmp_path / "a.csv"), load([tmp_path / "a.csv"], options)
    assert_same_bits(load([frame], options), expected)
    assert frame.equals(READERS[reader](tmp_path / "a.csv"))


@pytest.mark.parametrize("labels", [FRAME.sold, FRAME[["sold"]], FRAME.sold.tolist(), pl.Series(FRAME.sold.tolist())])
def test_a_frame_with_its_labels_apart(labels):
    pair, expected = (FRAME.drop(columns="sold"), labels), load([FRAME], OPTIONS[0])
    assert_same_bits(load([pair], OPTIONS[0]), expected)


@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array]
)
def test_a_pair_gives_the_bits_of_an_npz_file(tmp_path, layout):
    options, features = DataOptions("binary", standardize=True, test=0.25), layout(X)
    matrix = sparse.csr_array(X)
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "a.npz", y=Y, **(parts if sparse.issparse(features) else {"X": X}))
    expected = load([tmp_path / "a.npz"], options)
    assert_same_bits(load([(features, Y)], options), expected)
    load([(features, Y)], DataOptions("binary", standardize=True))
    assert np.array_equal(features.toarray() if sparse.issparse(features) else features, X)


@pytest.mark.parametrize("features", [X, pd.DataFrame(X)])
@pytest.mark.parametrize(
    "labels",
    [Y * 7 - 2, Y == 1, Y + 1.0, np.array(["1", "2"])[Y], np.array(["no", "yes"], object)[Y], pd.Categorical(Y + 3)],
)
def test_labels_come_back_in_their_own_type(features, labels):
    (shard,), schema, *_ = load([(features, labels)], DataOptions("binary"))
    assert repr(predictions(schema, shard.targets).tolist()) == repr(labels.tolist())


def test_unusual_columns(tmp_path):
    columns = [
        (0, [decimal.Decimal("0.1"), decimal.Decimal("2.675")] * 2),
        (("a", "b"), [1, "2.5", 3.0, 4]),
        ("code", pd.Categorical([10, 9, 10, 9])),
        ("code", pd.cut([1, 2, 1, 2], [0, 1, 2])),
        ("day", [datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)] * 2),
        ("tags", [[1], [2], [1], [1]]),
        ("empty", [None] * 4),
        ("y", np.float16([1, 2, 3, 4])),
    ]
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    frame.columns = [name for name, _ in columns]
    options = DataOptions("regression", standardize=False, intercept=False)
    loaded = load([frame], options)
    assert loaded.schema.feature_names[:5] == ["0", "a b", "code=9", "code=10", "code (column 4)=(0, 1]"]
    assert loaded.shards[0].features[:2].tolist() == [
        [0.1, 1, 0, 1, 1, 0, 0, 1, 1, 0],
        [2.675, 2.5, 1, 0, 0, 1, 1, 0, 0, 1],
    ]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME, {"separator": ";"}, "--separator.*in memory"),
        (FRAME, {"header": False}, "--header.*in memory"),
        ((X, Y), {"drop": ("1",)}, "--drop is for tables"),
        ((FRAME, FRAME.sold), {}, "still holds the labels"),
        ((FRAME, Y), {}, "40 rows and y has 12"),
        ((FRAME, Y), {"label": "sold"}, "Leave out --label"),
        ((X, Y[1:]), {}, "shape"),
        ((X, ["a", None] * 6), {}, r"y\[1\] is missing"),
        ((X, ["a", np.nan] * 6), {}, r"y\[1\] is missing"),
        ((np.ma.masked_greater(X, 0), Y), {}, "not finite"),
        (([[1, 2], [3]], [0, 1]), {}, "differ in length"),
        (X, {}, "no labels"),
        ({"a": [1]}, {}, "type dict"),
        (pl.LazyFrame({"a": [1]}), {}, "collect"),
        (FRAME[:0], {}, "no rows"),
        (FRAME.assign(doors=np.inf), {}, "the data frame, row 1: 'inf'"),
    ],
    ids=range(16),
)
def test_bad_data_in_memory(source, options, message):
    with pytest.raises(InputError, match=message):
        load([source], DataOptions("binary", **options))
