"""Decoding, numbers, experiment files and hostfiles."""

import bz2
import gzip
import lzma
import subprocess
import sys
import tomllib

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files import stream
from dsg_mpi.inputs.files.hostfile import read_hostfile
from dsg_mpi.inputs.files.numbers import parse_number
from dsg_mpi.inputs.files.text import read_text, spreadsheet_text, text_blocks
from dsg_mpi.inputs.files.toml import read_toml

quick = settings(
    derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
TEXT = "größe;prix\n1,5;2 €\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    assert read_text(save(TEXT.encode(encoding))) == TEXT


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_found_without_a_suffix(save, pack):
    assert read_text(save(pack(TEXT.encode("utf-16")))) == TEXT
    with pytest.raises(InputError, match="cut short"):
        read_text(save(pack(TEXT.encode())[:-9]))


def test_a_guessed_code_page_is_reported_and_can_be_named(save):
    path, notes = save("a\nгород\n".encode("cp1251")), []
    list(text_blocks(path, None, notes))
    assert "line 2" in notes[0] and "--encoding" in notes[0]
    assert read_text(path, "cp1251") == "a\nгород\n"
    with pytest.raises(InputError, match="line 2: this is not utf-8"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="not known"):
        read_text(path, "zip")


@quick
@given(
    st.lists(st.text("aé笔 ,1", min_size=1), min_size=1),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.integers(4, 9),
)
def test_blocks_may_end_anywhere(save, monkeypatch, lines, end, encoding, block):
    monkeypatch.setattr(stream, "BLOCK_BYTES", block)
    blocks = list(text_blocks(save((end.join(lines) + end).encode(encoding))))
    assert "".join(blocks) == "\n".join(lines) + "\n"
    assert all(block.endswith("\n") for block in blocks)


def test_files_that_cannot_be_read(save, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="binary"):
        read_text(save(bytes(range(256))))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read_text(save(gzip.compress(b"a" * 2000)))


def test_formula_guard():
    for cell in ["=1+1", "+cmd", "-a", "@sum", "\tx", " =1"]:
        assert spreadsheet_text(cell) == "'" + cell
    for cell in ["age", "-1", "+2.5", "a=b", ""]:
        assert spreadsheet_text(cell) == cell


@quick
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == cents / 100


@pytest.mark.parametrize("cell", ["1_000", "1,5", "12,34,5", "10²", "1 2", "0x10", "1/2", "(-1)", "1-2", "0,123"])
def test_not_numbers(cell):
    assert parse_number(cell) is None


def test_toml_slips_with_one_meaning(save):
    text = (
        "```toml\nNodes\xa0= 4\nlink failure = 0,25\nGraph: ring # a comment\nstandardize = True\n"
        "method = “dsg”\ndata = C:\\new\\table.csv\nsafeguards = 1,100\n[Sweep]\nStep-Size = [1, 2]\n```\n"
    )
    assert read_toml(save(text.encode("utf-16"))) == {
        "nodes": 4,
        "link_failure": 0.25,
        "graph": "ring",
        "standardize": True,
        "method": "dsg",
        "data": "C:\\new\\table.csv",
        "safeguards": "1,100",
        "sweep": {"step_size": [1, 2]},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nb = = 2\n", "line 2"),
        ("a = 1\nb = [1,\n", "line 2"),
        ("a = 1\na = 2\n", "line 2.*twice"),
        ("a_b = 1\nA-B = 2\n", "line 2.*same setting"),
        ('\ndata = "data\\train.csv"\n', "line 2.*single quotes"),
        ('data = "C:\\Users"\n', "line 1.*single quotes"),
        ("", "empty"),
        ("a = " + "[" * 5000, "too deeply"),
    ],
    ids=range(8),
)
def test_toml_errors(save, text, message):
    with pytest.raises(InputError, match=message):
        read_toml(save(text))


@quick
@given(st.dictionaries(st.text("abc_", min_size=1), st.integers() | st.booleans() | st.text("a#=é\\'“ ,"), min_size=1))
def test_valid_toml_is_never_repaired(save, values):
    text = tomli_w.dumps(values)
    assert read_toml(save(text)) == tomllib.loads(text)


@quick
@given(st.lists(st.tuples(st.sampled_from(["a", "n-1.x", "10.0.0.1"]), st.integers(1, 99)), min_size=1), st.data())
def test_hostfile_syntaxes(save, hosts, data):
    forms = st.sampled_from(["{}:{}", " {} slots={} max_slots=99", "{}\tSLOTS = {} # rack", "{} {}"])
    expected = {}
    for host, slots in hosts:
        expected[host] = expected.get(host, 0) + slots
    path = save("\r\n".join(data.draw(forms).format(*host) for host in hosts))
    assert read_hostfile(path) == list(expected.items())


def test_a_bare_host_is_one_slot(save):
    assert read_hostfile(save("n1\nN1\nn2\n")) == [("n1", 2), ("n2", 1)]


@pytest.mark.parametrize("line", ["-oProxy:1", "a$(b):2", "a:0", "a:two", "a b", "a:2 slots=3", "a:-1", "::1"])
def test_hostfile_errors(save, line):
    with pytest.raises(InputError, match="line 2"):
        read_hostfile(save(f"good:1\n{line}\n"))


@quick
@given(st.text("ab1 =:\"'[]{},.#\\\n-é", max_size=30) | st.binary(max_size=30))
def test_any_content_gives_settings_or_an_input_error(save, content):
    for read in (read_toml, read_hostfile):
        try:
            read(save(content))
        except InputError as error:
            assert "file" in str(error)


def test_imports_stay_light():
    code = (
        "import sys, dsg_mpi.inputs.files.toml, dsg_mpi.inputs.files.hostfile\n"
        "assert 'numpy' not in sys.modules\n"
        "import dsg_mpi.inputs.data.load, dsg_mpi.inputs.graphs.read\n"
        "assert not {'scipy', 'networkx', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
