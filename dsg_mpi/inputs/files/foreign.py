"""Formats that are recognized but not read, each with advice on how to convert it."""

import re
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.stream import first_bytes

_EXPORT = "Export it as CSV or Parquet"
_UNPACK = "Unpack it, and name the file inside"
_FROM_PANDAS = "Read it with pandas.{}, and save it with to_csv or to_parquet"

# Each entry has a pattern for the file's first bytes, the format's name, and the advice.
_FORMATS = [
    (
        rb"MATLAB.{118}(\0\x02IM|\x02\0MI)|MATLAB 7\.3 MAT",
        "a MATLAB 7.3 file",
        "Save it again in MATLAB with save(name, '-v7')",
    ),
    (rb"\x89HDF\r\n", "an HDF5 file", "Read it with h5py or pandas, and save it as .npz or Parquet"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", "Read it with xarray, and save it as .npz or Parquet"),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Loading one can run any code, so save the data as .npz or Parquet"),
    (rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]", "an R data file", "Save it in R with write.csv"),
    (rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0", "a Stata file", _FROM_PANDAS.format("read_stata")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _FROM_PANDAS.format("read_sas")),
    (rb"\$FL[23]@", "an SPSS file", _FROM_PANDAS.format("read_spss")),
    (rb"SQLite format 3\0", "an SQLite database", "Export one of its tables as CSV"),
    (rb"ARROW1\0|FEA1.{0,60}\0", "an Arrow or Feather file", _FROM_PANDAS.format("read_feather")),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"ORC[\0-\x08\x11]", "an ORC file", _FROM_PANDAS.format("read_orc")),
    (rb"\xd0\xcf\x11\xe0", "an old .xls or password-protected Excel file", "Save it as .xlsx or CSV"),
    (rb"PK\x03\x04.{26}mimetype.{0,40}opendocument", "an OpenDocument file (.ods)", "Save it as .xlsx or CSV"),
    (rb"PK\x03\x04.{26}[\w.-]+/data\.pkl", "a PyTorch file", "Save its tensors with numpy.savez"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP", "an image", "Save its numbers as CSV or .npz"),
    (rb"%PDF-", "a PDF file", "Save its table as CSV"),
    (rb"\{\\rtf", "a rich text file", "Save it as plain text"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it with unzstd"),
    (rb"7z\xbc\xaf\x27\x1c|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ][0 ][0\0]", "a tar archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer, not the file itself", "Fetch the file with git lfs pull"),
]
_JSON = (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', "a JSON file", _FROM_PANDAS.format("read_json"))


def refuse_foreign_format(path: Path, *, json: bool = True) -> None:
    """Raise if the file is in such a format. A caller that reads JSON itself passes `json=False`."""
    start = first_bytes(path)
    for pattern, kind, cure in [*_FORMATS, _JSON] if json else _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{path} is {kind}, which cannot be read. {cure}.")
