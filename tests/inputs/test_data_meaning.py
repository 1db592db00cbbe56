"""Cells keep their meaning: codes, durations, declared categories, text labels and images."""

import json
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.encode import encode, predictions
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions, Schema
from dsg_mpi.inputs.files import arff


def read(*sources, task="multiclass", **options):
    """The unscaled shards, and the schema as it comes back from model.json."""
    loaded = load(sources, DataOptions(task, standardize=False, intercept=False, **options))
    return loaded.shards, Schema.from_json(json.loads(json.dumps(loaded.schema.to_json())))


@pytest.fixture
def save(tmp_path):
    def write(text, name="rows"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def table(cells):
    return "x,code\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "codes", [["1.1", "1.10", "007"], ["9", "010"], ["01", "1", "1.0"], ["9007199254740992", "9007199254740993"]]
)
def test_codes_are_spelled_as_in_the_file(save, codes):
    path = save(table(codes * 2))
    (shard,), schema = read(path, categorical=("code",))
    assert schema.classes == codes and shard.targets.tolist() == [*range(len(codes))] * 2
    assert predictions(schema, np.eye(len(codes))).tolist() == codes
    assert np.array_equal(encode(schema, path).targets, shard.targets)

    (shard,), schema = read(path, task="regression", label="x", categorical=("code",))
    assert schema.feature_names == [f"code={code}" for code in codes]
    assert np.array_equal(shard.features, np.vstack([np.eye(len(codes))] * 2))
    assert np.array_equal(encode(schema, path).features, shard.features)


def test_codes_that_differ_only_between_files(save):
    shards, schema = read(save(table(["1.1", "2"]), "a"), save(table(["1.10", "2"]), "b"), categorical=("code",))
    assert schema.classes == ["1.1", "1.10", "2"] and [shard.targets.tolist() for shard in shards] == [[0, 2], [1, 2]]


@pytest.mark.parametrize("cells", [["-1", "+1"], ["-1.0", "1.0"], ["-1.000e+00", "1.000e+00"]])
def test_printed_numbers_stay_numbers(save, cells):
    _, schema = read(save(table(cells), "a"), save(table(["-1", "1"]), "b"), categorical=("code",))
    assert predictions(schema, np.eye(2)).tolist() == [-1, 1]


def test_merged_classes_are_noted(save):
    _, schema = read(save(table(["1.1", "1.10", "2"])))
    assert schema.classes == ["1.1", "2"] and any("'1.1' and '1.10' are one class" in note for note in schema.notes)


def test_a_stored_number_finds_its_code_unless_two_fit(save):
    _, schema = read(save(table(["1.1", "1.10", "007"])), task="regression", label="x", categorical=("code",))
    new = encode(schema, pd.DataFrame({"code": [7, 1.1]}))
    assert new.features.tolist() == [[0, 0, 1], [0, 0, 0]] and "training did not have" in new.notes[0]


def stays(unit):
    return pd.DataFrame({"stay": pd.to_timedelta([1, 5], "h").as_unit(unit), "bill": [10.0, 50.0]})


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_take_the_unit_of_the_training_data(tmp_path, unit):
    expected = [3_600_000, 18_000_000]
    stays(unit).to_parquet(tmp_path / "stays")
    shards, schema = read(stays("ms"), stays(unit), tmp_path / "stays", task="regression")
    assert [shard.features.ravel().tolist() for shard in shards] == [expected] * 3
    assert "the durations in 'stay' are in milliseconds" in schema.notes
    new = encode(schema, stays(unit))
    assert new.features.ravel().tolist() == expected and not new.notes
    _, schema = read(stays("ms"), task="regression", label="stay")
    assert encode(schema, stays(unit)).targets.tolist() == expected


def test_a_unit_on_only_one_side_is_noted():
    _, schema = read(stays("s"), task="regression")
    assert "read as seconds" in encode(schema, pd.DataFrame({"stay": [3.5]})).notes[0]
    without_units = {key: value for key, value in schema.to_json().items() if key != "duration_units"}
    new = encode(Schema.from_json(without_units), stays("s"))
    assert new.features.ravel().tolist() == [3600, 18000] and "has no unit" in new.notes[0]


@pytest.mark.parametrize("values", [[30, 10, 20, 10], [3.125, 1.125, 2.125, 1.125], list("caba")])
@pytest.mark.parametrize("writer", ["pandas", "arrow"])
def test_parquet_keeps_categories(tmp_path, values, writer):
    frame, path = pd.DataFrame({"zone": pd.Categorical(values), "y": [1.0, 2, 3, 4]}), tmp_path / "rows"
    if writer == "pandas":
        frame.to_parquet(path)
    else:
        pq.write_table(pa.table({"zone": pa.array(values).dictionary_encode(), "y": [1.0, 2, 3, 4]}), path, 3)
    (shard,), schema = read(path, task="regression")
    expected = pd.get_dummies(frame[["zone"]], prefix_sep="=")
    assert schema.feature_names == list(expected) and np.array_equal(shard.features, expected)
    assert np.array_equal(encode(schema, path).features, expected)


@pytest.mark.parametrize("values", ["AS,EU,NA", "01,1,1.0", "1,2,NaN", "-,1,2", "N/A,none,null"])
def test_only_a_question_mark_is_missing_in_arff(save, values):
    names = values.split(",")
    rows = "".join(f"{name},{name}\n" for name in names) + f"?,{names[0]}\n{names[0]},?\n"
    path = save(f"@relation r\n@attribute a {{{values}}}\n@attribute b {{{values}}}\n@data\n{rows}")
    (shard,), schema = read(path)
    assert schema.classes == names and schema.feature_names == [f"a={name}" for name in names]
    assert np.array_equal(shard.features, np.eye(3)) and shard.targets.tolist() == [0, 1, 2]
    new = encode(schema, pd.DataFrame({"a": names, "b": names}))
    assert np.array_equal(new.features, np.eye(3)) and new.targets.tolist() == [0, 1, 2]


def test_na_is_a_value_of_an_arff_string(save):
    (shard,), schema = read(save("@relation r\n@attribute a string\n@attribute b {x,y}\n@data\nNA,x\nEU,y\n?,y\n"))
    assert schema.feature_names == ["a=EU", "a=NA"] and shard.features.tolist() == [[0, 1], [1, 0]]


def test_a_huge_sparse_arff_is_refused_before_a_row_is_expanded(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 50_000)
    monkeypatch.delattr(arff, "_sparse_cells")
    attributes = "".join(f"@attribute a{j} real\n" for j in range(100))
    with pytest.raises(InputError, match=r"100 rows of 100 attributes.*LIBSVM"):
        read(save(f"@relation r\n{attributes}@data\n" + "{0 1}\n" * 100))


X, WORDS = np.arange(8.0).reshape(4, 2), ["cat", "horse", "cat", "ox"]


@pytest.mark.parametrize(
    "variables",
    [
        {"X": X, "y": np.array(WORDS, object), "age": [1, 2, 1, 2]},
        {"X": X, "y": WORDS, "age": [1, 2, 1, 2]},
        {"data": {"X": X, "Y": np.array(WORDS, object)[:, None], "age": [1, 2, 1, 2]}},
        {"meas": X, "species": np.array(WORDS, object)},
    ],
)
def test_matlab_labels_may_be_text(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    (shard,), schema = read(tmp_path / "a.mat")
    assert [schema.classes[int(code)] for code in shard.targets] == WORDS and np.array_equal(shard.features, X)


def matlab_object(name):
    """The bytes of a categorical array, which savemat cannot write."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(array_class, *parts):
        return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))

    reference = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, b"categorical"), reference)


@pytest.mark.parametrize("kind", ["cells", "object"])
def test_no_other_vector_stands_in_for_an_unreadable_y(tmp_path, kind):
    path = tmp_path / "a.mat"
    savemat(path, {"X": X, "age": [1, 2, 1, 2]} | ({"y": np.array([1, "a", 2, 3], object)} if kind == "cells" else {}))
    path.write_bytes(path.read_bytes() + (matlab_object(b"y") if kind == "object" else b""))
    with pytest.raises(InputError, match=r"is of a MATLAB type.*cellstr"):
        read(path)


IMAGES, DIGITS = np.arange(96, dtype=np.uint8).reshape(6, 4, 4), np.arange(6) % 2


def test_images_become_rows(tmp_path):
    np.savez(tmp_path / "a.npz", X=IMAGES, y=DIGITS)
    for source in (tmp_path / "a.npz", (IMAGES, DIGITS), (IMAGES[:, None] / 255, DIGITS)):
        assert np.allclose(read(source)[0][0].features, IMAGES.reshape(6, 16) / 255, rtol=1e-15, atol=0)
    with pytest.raises(InputError, match="along the first axis"):
        read((IMAGES.T, DIGITS))


@pytest.mark.parametrize(
    "names", ["x_train y_train x_test y_test", "train_images train_labels test_images test_labels"]
)
def test_a_split_file_is_tested_on_its_test_rows(tmp_path, names):
    path = tmp_path / "a.npz"
    np.savez(path, **dict(zip(names.split(), [IMAGES[:4], DIGITS[:4], IMAGES[4:], DIGITS[4:]], strict=True)))
    loaded = load([path], DataOptions("multiclass", test=path))
    assert np.allclose(255 * loaded.shards[0].features, IMAGES[:4].reshape(4, 16))
    assert np.allclose(255 * loaded.test.features, IMAGES[4:].reshape(2, 16))
