"""Files of several nodes, splitting one file, and coefficients in the data's units."""

import csv
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions, Schema, Shard
from dsg_mpi.inputs.data.split import split
from dsg_mpi.results.coefficients import coefficients_csv


def save(folder, *contents):
    paths = [folder / f"part{rank}" for rank in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content)
    return paths


def load_apart(paths, options, first_options=None):
    """Load each file in its own thread, as ranks do. Gives their outcomes and all that they sent."""
    barrier, posted, sent = threading.Barrier(len(paths), timeout=10), [b""] * len(paths), []

    def rank_main(rank):
        def allreduce(work, merge):
            try:
                posted[rank] = pickle.dumps(work())
            except InputError as error:
                posted[rank] = pickle.dumps(error)
            sent.append(posted[rank])
            barrier.wait()
            results = [pickle.loads(message) for message in posted]
            barrier.wait()
            for error in (result for result in results if isinstance(result, InputError)):
                error.agreed = True
                raise error
            return reduce(merge, results)

        try:
            return load([paths[rank]], first_options if first_options and not rank else options, allreduce, rank)
        except InputError as error:
            return error

    with ThreadPoolExecutor(len(paths)) as pool:
        return list(pool.map(rank_main, range(len(paths)))), b"".join(sent)


def dense(features):
    return features.toarray() if sparse.issparse(features) else features


TABLES = (
    "x;town;y\n1,5;Oslo;a\n2;Lima;b\n;Oslo;a\n",
    "Y;X;Town\nc;1,250;OSLO\nb;7;Rome\n",
    "x;town;y\nNA;;a\n4;Lima;a\n",
    "x;town;y\n1,5;Oslo;a\n2;Lima;b\n;Oslo;a\n1,250;OSLO;c\n7;Rome;b\nNA;;a\n4;Lima;a\n",
)
LIBSVM = ("1 1:2 3:1\n", "2 0:1 9:4\n1 1:5\n", "3\n", "1 1:2 3:1\n2 0:1 9:4\n1 1:5\n3\n")


@pytest.mark.parametrize(("contents", "missing"), [(TABLES, "drop"), (TABLES, "mean"), (LIBSVM, "drop")])
def test_separate_files_give_the_problem_of_the_joined_file(tmp_path, contents, missing):
    *paths, joined = save(tmp_path, *contents)
    options = DataOptions("multiclass", standardize=True, intercept=True, missing=missing)
    (whole,), expected, *_ = load([joined], options)
    outcomes, _ = load_apart(paths, options)
    for shards, schema in [load(paths, options)[:2], ([own.shards[0] for own in outcomes], outcomes[-1][1])]:
        features = np.vstack([dense(shard.features) for shard in shards])
        np.testing.assert_allclose(features, dense(whole.features), atol=1e-14)
        assert np.array_equal(np.concatenate([shard.targets for shard in shards]), whole.targets)
        assert list(schema.feature_names) == list(expected.feature_names)
        assert (schema.rows, schema.classes) == (expected.rows, expected.classes)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("x,z,y\n1,2,3\n", "different columns"),
        ("x,y\nlow,3\n", "part1, line 2: 'low'"),
        ("x,y\n,3\n", "part1: every row"),
        ("1 1:1\n", "LIBSVM"),
        ("", "part1 is empty"),
    ],
)
def test_one_bad_file_stops_every_process_alike(tmp_path, second, message):
    outcomes, _ = load_apart(save(tmp_path, "x,y\n1,2\n3,4\n", second), DataOptions("regression"))
    assert all(outcome.agreed and message in str(outcome) for outcome in outcomes)


def test_each_file_holds_out_the_same_rows_on_any_number_of_processes(tmp_path):
    paths = save(tmp_path, *("x,y\n" + "".join(f"{i * i},{i}\n" for i in range(n, 2 * n)) for n in (1, 8, 20)))
    options = DataOptions("regression", test=0.25, seed=3)
    together, (apart, _) = load(paths, options), load_apart(paths, options)
    assert [len(own.test.targets) for own in apart] == [0, 2, 5]
    assert np.array_equal(np.vstack([own.test.features for own in apart]), together.test.features)
    assert all(own.schema.to_json()["centre"] == together.schema.centre.tolist() for own in apart)


def test_only_one_process_needs_the_test_file(tmp_path):
    *paths, test = save(tmp_path, "x,y\n1,2\n", "x,y\n3,4\n", "y,x\n7,5\n")
    (first, second), _ = load_apart(paths, DataOptions("regression"), DataOptions("regression", test=test))
    assert first.test.features.tolist() == [[3, 1]] and second.test is None


def test_each_file_may_have_its_own_decimal_mark(tmp_path):
    options = DataOptions("regression")
    shards, *_ = load(save(tmp_path, "x,y\n1,1.5\n", "x;y\n2;2,5\n"), options)
    assert [shard.targets[0] for shard in shards] == [1.5, 2.5]
    with pytest.raises(InputError, match=r"part2, line 2.*--decimal"):
        load(save(tmp_path, "x,y\n1,1.5\n", "x;y\n2;2,5\n", "x;y\n3;1,250\n"), options)


def test_only_summaries_leave_a_process(tmp_path):
    content = "name,x,y\n" + "".join(f"person {i},{i / 7},{i / 3}\n" for i in range(3000))
    _, sent = load_apart(save(tmp_path, content, content), DataOptions("regression"))
    assert len(sent) < 8000
    assert b"person 1" not in sent


def test_arrays_line_up_by_feature_names(tmp_path):
    np.savez(tmp_path / "0.npz", X=[[1, 2]], y=[1], feature_names=["a", "b"])
    np.savez(tmp_path / "1.npz", X=[[4, 3]], y=[2], feature_names=["b", "a"])
    np.savez(tmp_path / "2.npz", X=[[4, 3, 1]], y=[2])
    shards, *_ = load([tmp_path / "0.npz", tmp_path / "1.npz"], DataOptions("regression"))
    assert [shard.features.tolist() for shard in shards] == [[[1, 2]], [[3, 4]]]
    with pytest.raises(InputError, match="3 dense features"):
        load([tmp_path / "0.npz", tmp_path / "2.npz"], DataOptions("regression"))


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    st.integers(1, 12),
    st.integers(0, 40),
    st.sampled_from(["even", "sorted", "dirichlet"]),
    st.sampled_from([1e-6, 0.5, 100]),
    st.sampled_from([2, 1000]),
    st.sampled_from([np.asarray, sparse.csr_array]),
)
def test_a_split_deals_every_row_once(nodes, spare, how, alpha, classes, layout):
    rows = np.arange(nodes + spare, dtype=float)
    whole = Shard(layout(rows[:, None]), rows * 7 % classes)
    shards = list(split(whole, nodes, how, seed=1, alpha=alpha))
    dealt = [dense(shard.features)[:, 0] for shard in shards]
    assert len(shards) == nodes and all(map(len, dealt))
    assert sorted(np.concatenate(dealt)) == rows.tolist()
    again = split(whole, nodes, how, seed=1, alpha=alpha)
    for shard, own, repeat in zip(shards, dealt, again, strict=True):
        assert np.array_equal(shard.targets, own * 7 % classes)
        assert np.array_equal(shard.targets, repeat.targets)
        assert not np.shares_memory(shard.targets, whole.targets)


def test_splits_differ_in_skew():
    whole = Shard(np.zeros((4000, 1)), np.repeat([-1.0, 1.0], 2000))

    def skew(how, alpha=0.5):
        return np.mean([abs(shard.targets.mean()) for shard in split(whole, 10, how, seed=0, alpha=alpha)])

    assert skew("even") < 0.1 and skew("dirichlet", 1000) < 0.1
    assert skew("dirichlet", 0.1) > 0.5
    assert skew("sorted") == 1
    with pytest.raises(InputError, match="fewer rows"):
        split(whole, 4001, "even", seed=0)


@pytest.mark.parametrize("intercept", [True, False])
def test_coefficients_in_data_units_predict_the_same(tmp_path, intercept):
    paths = save(tmp_path, "a,=b,y\n1,200,u\n2,100,v\n4,900,w\n")
    (shard,), schema, *_ = load(paths, DataOptions("multiclass", intercept=intercept))
    solution = np.random.default_rng(0).normal(size=(3, schema.width))
    rows = list(csv.DictReader(io.StringIO(coefficients_csv(schema, {"dsg": solution.ravel()}))))
    assert [(row["class"], row["feature"]) for row in rows[3:6]] == [("v", "a"), ("v", "'=b"), ("v", "(intercept)")]
    own = np.array([float(row["in_data_units"]) for row in rows]).reshape(3, 3)
    np.testing.assert_allclose([[1, 200, 1], [2, 100, 1], [4, 900, 1]] @ own.T, shard.features @ solution.T)


def test_coefficients_of_unscaled_data():
    text = coefficients_csv(Schema(5, ["a"], 1, ["no", "yes"]), {"dsg": np.array([-0.5]), "extra": np.array([2.0])})
    assert text == "method,feature,coefficient,in_data_units\ndsg,a,-0.5,-0.5\nextra,a,2.0,2.0\n"
