"""Rows that were not trained on: new ones, and those held out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.encode import encode, predictions
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions, Schema

TRAIN = pd.DataFrame(
    {"size": [1.5, 2, 4, 8], "town": ["Oslo", "Lima", "Oslo", "Oslo"], "doors": [2, 4, 4, 5], "kind": list("abca")}
)
NEW = pd.DataFrame(
    {"size": [3, np.nan, 0.5], "town": ["Lima", "Oslo", "Rome"], "doors": [4, 3, 2], "kind": ["c", None, "z"]}
)
X, Y = np.array([[1.0, 0, 2], [0, 5, 3], [4, 0, 0], [0, 1, 0]]), np.array([0, 1, 1, 0])


def fit(source, task="multiclass", **options):
    """The schema, after a journey through JSON."""
    stored = json.dumps(load([source], DataOptions(task, **options)).schema.to_json(), allow_nan=False)
    return Schema.from_json(json.loads(stored))


def saved(path, text):
    path.write_text(text)
    return path


FORMS = {
    "frame": lambda path: NEW,
    "reordered, with more": lambda path: NEW.iloc[:, ::-1].assign(extra="x").rename(columns=str.upper),
    "csv": lambda path: saved(path, NEW.to_csv()),
    "european csv": lambda path: saved(path, NEW.to_csv(sep=";", decimal=",")),
    "no header": lambda path: saved(path, NEW.to_csv(header=False, index=False)),
    "parquet": lambda path: NEW.to_parquet(path) or path,
    "pair": lambda path: (NEW.iloc[:, :3], NEW.kind),
    "objects": lambda path: (NEW.iloc[:, :3].to_numpy(), NEW.kind.to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_new_rows_match_scikit_learn(tmp_path, form):
    columns = make_column_transformer(
        (SimpleImputer(), ["size"]), (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["town", "doors"])
    )
    expected = make_pipeline(columns, StandardScaler()).fit(TRAIN).transform(NEW)
    features, targets, notes = encode(fit(TRAIN, categorical=("doors",)), FORMS[form](tmp_path / "new"))
    np.testing.assert_allclose(features, np.column_stack([expected, np.ones(3)]), atol=1e-14)
    np.testing.assert_array_equal(targets, [2, np.nan, -1])
    for text in ["1 cell missing", "2 cells of a category", "1 row of a class", "1 row with no label"]:
        assert any(text in note for note in notes)


def test_training_rows_encode_to_their_own_bits():
    frame = TRAIN.assign(town=["Oslo", None, "OSLO", "Lima"], size=[1, np.nan, 3, 0.1])
    (shard,), schema, *_ = load([frame], DataOptions("multiclass", missing="mean"))
    features, targets, _ = encode(schema, frame)
    assert features.tobytes() == shard.features.tobytes() and np.array_equal(targets, shard.targets)


def test_a_missing_category_takes_the_training_shares():
    schema = fit(TRAIN, standardize=False, intercept=False)
    features, targets, _ = encode(schema, pd.DataFrame({"doors": [1], "town": [None], "size": [7]}))
    assert features.tolist() == [[7, 0.25, 0.75, 1]] and targets is None


def test_a_row_of_empty_cells_is_a_row(tmp_path):
    new = NEW.reindex([9, 0, 9, 1, 2, 9])
    rows = encode(fit(TRAIN), saved(tmp_path / "new", ",,,\n" + new.to_csv(index=False) + "\n"))
    assert len(rows.features) == 6 and np.array_equal(rows.features, encode(fit(TRAIN), new).features)


def test_a_lone_column_is_not_taken_for_labels(tmp_path):
    schema = fit(TRAIN[["size", "doors"]], standardize=False)
    assert encode(schema, saved(tmp_path / "new", "size\n7\n8\n")).features[:, 0].tolist() == [7, 8]
    with pytest.raises(InputError, match="header"):
        encode(schema, saved(tmp_path / "new", "7\n8\n"))


def test_a_last_row_of_a_known_category_is_not_a_total(tmp_path):
    schema = fit(pd.DataFrame({"grade": ["average", "good"], "x": [1, 2], "y": [1, 2]}), "regression")
    assert len(encode(schema, saved(tmp_path / "new", "grade,x\ngood,1\ngood,2\naverage,3\n")).features) == 3


def test_the_training_file_settles_the_decimal_mark(tmp_path):
    schema = fit(saved(tmp_path / "a", "x;y\n1,5;1\n2;2\n"), "regression", standardize=False)
    assert encode(schema, saved(tmp_path / "b", "x;y\n1,250;1\n")).features[0, 0] == 1.25


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.drop(columns="town"), "no column 'town'"),
        (NEW.assign(size=["1", "big", "2"]), "row 2: 'big' in column 'size'"),
        (NEW.assign(size=np.inf), "row 1: 'inf'"),
        (np.ones((2, 7)), "7 columns"),
    ],
)
def test_rows_that_do_not_fit(rows, message):
    with pytest.raises(InputError, match=message):
        encode(fit(TRAIN), rows)


@pytest.mark.parametrize("trained", [np.array, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("given", [np.array, sparse.csr_array, pd.DataFrame])
def test_any_layout_of_numbers_fits_any_other(trained, given):
    schema, new = fit((trained(X), Y), "binary", standardize=True, intercept=False), given(X[:2] + 1)
    features = encode(schema, new).features
    expected = StandardScaler(with_mean=trained is not sparse.csr_array).fit(X).transform(X[:2] + 1)
    np.testing.assert_allclose(features.toarray() if sparse.issparse(features) else features, expected)
    assert new.sum().sum() == 17
    assert encode(schema, (new, [1, 7])).targets.tolist() == [1, 0]
    with pytest.raises(InputError, match=r"2 (features|columns)|no column '2'"):
        encode(schema, given(X[:, :2]))


def test_gaps_in_arrays_take_the_training_mean():
    assert encode(fit((X, Y)), [[np.nan, 9, np.nan]]).features.tolist() == [[1.25, 9, 1.25]]


def test_new_libsvm_rows_keep_the_training_indices(tmp_path):
    schema = fit(saved(tmp_path / "a", "1 0:1 2:1\n-1 1:1\n"), "binary")
    features, targets, notes = encode(schema, saved(tmp_path / "b", "-1 1:5 9:1\n"))
    assert (features.toarray().tolist(), targets.tolist()) == ([[0, 5, 0]], [-1]) and "ignored 1 value" in notes[0]
    assert encode(schema, saved(tmp_path / "b", "1 1:5\n")).features.shape == (1, 3)


def test_predictions():
    assert predictions(fit(TRAIN), [[0, 2, 1], [3, 2, 1]]).tolist() == ["b", "a"]
    assert predictions(fit((X, Y + 1), "binary"), [0.1, -3]).tolist() == [2, 1]
    assert predictions(fit((X, Y), "regression"), [[0.5], [-3]]).tolist() == [0.5, -3]


ROWS = pd.DataFrame({"x": np.arange(20.0) ** 2, "tag": list("abcdefghijklmnopqrst"), "y": np.arange(20)})


@pytest.mark.parametrize("source", [ROWS[["x", "y"]], (ROWS[["x"]].to_numpy(), ROWS.y)])
def test_a_share_is_held_out_before_scaling(source):
    def held(seed):
        return load([source], DataOptions("regression", standardize=True, test=0.25, seed=seed))

    (train,), schema, test, *_ = held(1)
    assert schema.rows == 15 and sorted([*train.targets, *test.targets]) == list(range(20))
    expected = StandardScaler().fit(train.targets[:, None] ** 2).transform(test.targets[:, None] ** 2)
    np.testing.assert_allclose(test.features[:, :1], expected)
    assert held(1).test.targets.tolist() == test.targets.tolist() != held(2).test.targets.tolist()


def test_held_rows_give_no_categories():
    _, schema, test, *_ = load([ROWS], DataOptions("regression", categorical=("tag",), standardize=False, test=0.25))
    assert len(schema.feature_names) == 1 + 15 and not test.features[:, 1:-1].any()
    assert any("5 cells of a category" in note for note in schema.notes)


def test_a_test_source_gives_its_labelled_rows():
    _, schema, test, *_ = load([TRAIN], DataOptions("multiclass", test=NEW))
    assert test.targets.tolist() == [2, -1] and np.array_equal(test.features, encode(schema, NEW).features[[0, 2]])


@pytest.mark.parametrize(
    ("test", "message"), [(1, "between 0 and 1"), (0.01, "holds out no row"), (NEW.iloc[:, :3], "no labels")]
)
def test_bad_tests(test, message):
    with pytest.raises(InputError, match=message):
        load([TRAIN], DataOptions("multiclass", test=test))
