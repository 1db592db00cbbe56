"""MATLAB and Parquet files, and the formats that are only named."""

import gzip
import io
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imsave
from scipy import sparse
from scipy.io import netcdf_file, savemat

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.grid import read_grid
from dsg_mpi.inputs.files.matlab import is_matlab, read_matlab

FRAME = pd.DataFrame({"from": [1, 2], "to": ["a", None], "weight": [0.5, 2.0]})


def test_matlab_structs_are_flattened(tmp_path):
    savemat(tmp_path / "a.mat", {"Problem": {"A": sparse.eye_array(3), "name": "ring", "aux": {"k": 2}}, "y": [1, 2]})
    arrays = read_matlab(tmp_path / "a.mat")
    assert list(arrays) == ["Problem.A", "Problem.aux.k", "y"]
    assert np.array_equal(arrays["Problem.A"].toarray(), np.eye(3)) and arrays["y"].tolist() == [[1, 2]]


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_files_are_known_by_their_contents(tmp_path, version):
    path = tmp_path / "file"
    savemat(path, {"X": np.eye(9)}, format=version, appendmat=False)
    assert is_matlab(path) and np.array_equal(read_matlab(path)["X"], np.eye(9))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut short"):
        read_matlab(path)
    path.write_text("MATLAB score,grade\n" + "1,2\n" * 50)
    assert not is_matlab(path)


def test_matlab_7_3_is_named(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    assert is_matlab(tmp_path / "a.mat")
    with pytest.raises(InputError, match=r"7\.3.*'-v7'"):
        read_matlab(tmp_path / "a.mat")


def test_parquet_as_rows(tmp_path):
    FRAME.set_axis([7, 3]).to_parquet(tmp_path / "a")
    rows = [row.cells for row in read_grid(tmp_path / "a").rows]
    assert rows == [["from", "to", "weight"], ["1", "a", "0.5"], ["2", "", "2"]]
    pd.DataFrame([[4, 5]]).to_parquet(tmp_path / "a")
    assert [row.cells for row in read_grid(tmp_path / "a").rows] == [["4", "5"]]


@pytest.mark.parametrize(
    ("separator", "cells"), [(":", ["a", "b,c  d"]), (",", ["a:b", "c  d"]), (" ", ["a:b,c", "d"])]
)
def test_a_separator_can_be_given(tmp_path, separator, cells):
    (tmp_path / "a").write_text("a:b,c  d\n")
    assert next(read_grid(tmp_path / "a", separator=separator).rows).cells == cells


def write_database(path):
    with closing(sqlite3.connect(path)) as database:
        FRAME.to_sql("links", database)


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())


def write_ods(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")


WRITERS = {
    "pickle": lambda path: path.write_bytes(pickle.dumps(FRAME)),
    "Stata": FRAME[["weight"]].to_stata,
    "Feather": FRAME.to_feather,
    "JSON": FRAME.to_json,
    "SQLite": write_database,
    "tar archive": write_tar,
    "OpenDocument": write_ods,
    "NetCDF": lambda path: netcdf_file(path, "w").close(),
    "image": lambda path: imsave(path, np.eye(2), format="png"),
    "R data": lambda path: path.write_bytes(gzip.compress(b"X\n\0\0\0\x03\0\x04")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats_are_named(tmp_path, name):
    WRITERS[name](tmp_path / "file")
    with pytest.raises(InputError, match=f"file is .*{name}"):
        refuse_foreign_format(tmp_path / "file")


@pytest.mark.parametrize("header", ["CDF,y", "X\n1", "ORC\tPAR1", "PAR1,y", "FEA1,FEA2"])
def test_names_of_columns_are_not_signatures(tmp_path, header):
    (tmp_path / "a").write_text(f"{header}\n")
    assert next(read_grid(tmp_path / "a").rows).cells[0] == header.replace(",", " ").split()[0]
