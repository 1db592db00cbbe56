"""Long tables, which pyarrow splits, give the values, notes and messages of reading line by line."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import profile
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions
from dsg_mpi.inputs.files import bulk, stream, table

CELLS = ["", "NA", " 3 ", "1e400", "5,", "1_0", "1.250", "(3)", '"7"', ' "a"', '"a', '"x\ny"', "é", "0x10", "12 kg"]
LINES = ["", "|||", "id|x|c|y", "# a|b|c|d", "1|2", "a|1|b|2|", "a|1|b|2|3", "Total|1||2"]


def rows_of(mark):
    numbers = np.random.default_rng(0).normal(size=330).tolist()
    return [[f"u-{i}x{i}", repr(x).replace(".", mark), "ab"[i % 2], str(i)] for i, x in enumerate(numbers)]


def outcome(path, **options):
    try:
        (shard,), schema, *_ = load([path], DataOptions("regression", **options))
    except InputError as error:
        return str(error)
    return shard.features.tobytes(), shard.targets.tobytes(), schema.notes


@pytest.fixture
def compare(tmp_path, monkeypatch):
    split_block = bulk.split_block

    def compare(lines, separator, **options):
        path, blocks = tmp_path / "table", []
        path.write_text("\n".join(["id|x|c|y", *lines]).replace("|", separator), encoding="utf-8")
        expected = outcome(path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "split_block", lambda *given: blocks.append(split_block(*given)) or blocks[-1])
            patch.setattr(stream, "BLOCK_BYTES", 400)
            patch.setattr(profile, "_SAMPLE_ROWS", 105)
            for name in ("_BULK_LETTERS", "_BLOCK_LETTERS", "_COLUMN_LETTERS"):
                patch.setattr(table, name, 1)
            assert outcome(path, **options) == expected
        assert any(blocks)

    return compare


@pytest.mark.slow
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), ("; ", ","), ("  ", ".")])
@pytest.mark.parametrize("cell", CELLS)
def test_an_odd_cell(compare, separator, mark, cell):
    for column in (1, 2):
        rows = rows_of(mark)
        rows[280][column] = cell
        compare(map("|".join, rows), separator)


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("position", [280, 330])
def test_an_odd_line(compare, line, position):
    lines = list(map("|".join, rows_of(".")))
    compare([*lines[:position], line, *lines[position:]], ",")


def test_numbers_are_read_again_when_their_text_matters(compare):
    compare([f"u|1.{i:03}|a|{i}" for i in range(330)] + ["u|0,5|a|1"], ";")
    compare([f"u|0{i % 3}|a|{i}" for i in range(330)] + ["u|5+|a|1"], ",", categorical=("x",))


def test_a_long_file_matches_pandas_and_does_not_import_it(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 4)), columns=list("abcy"))
    frame.mask(frame > 3).to_csv(tmp_path / "long.csv", index=False)
    frame[:9].to_csv(tmp_path / "short.csv")
    frame.to_parquet(tmp_path / "long.parquet")
    (shard,), *_ = load([tmp_path / "long.csv"], DataOptions("regression", standardize=False, intercept=False))
    assert np.array_equal(np.column_stack([shard.features, shard.targets]), frame.mask(frame > 3).dropna())
    code = (
        "import sys; from dsg_mpi.inputs.data.load import DataOptions, load\n"
        "load(['short.csv'], DataOptions('regression')); assert 'pyarrow' not in sys.modules\n"
        "load(['long.csv'], DataOptions('regression')); assert 'pyarrow' in sys.modules\n"
        "load(['long.parquet'], DataOptions('regression')); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
