"""Tables: the values that are read, and the refusal of those that could be misread."""

import csv
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import StandardScaler

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions

quick = settings(
    derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
HEADER = "size,town,cost,sold\n"
ROWS = "1.5,Oslo,1200,yes\n2.25,Lima,-30,no\n3,Oslo,45,no\n4.5,Lima,6,yes\n"
TABLE = HEADER + ROWS
FEATURES = [[1.5, 0, 1, 1200], [2.25, 1, 0, -30], [3, 0, 1, 45], [4.5, 1, 0, 6]]


@pytest.fixture
def read(tmp_path):
    def read(content, task="binary", **options):
        path = tmp_path / "table.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        (shard,), schema, *_ = load([path], DataOptions(task, **{"standardize": False, "intercept": False} | options))
        return shard, schema

    return read


def test_the_example_matches_scikit_learn():
    path = Path(__file__).parents[2] / "examples" / "data" / "breast_cancer.csv"
    (shard,), schema, *_ = load([path], DataOptions("binary"))
    features, benign = load_breast_cancer(return_X_y=True)
    np.testing.assert_allclose(shard.features[:, :-1], StandardScaler().fit_transform(features), atol=1e-12)
    assert (shard.features[:, -1] == 1).all()
    assert (shard.targets == 1 - 2 * benign).all()
    assert (schema.rows, schema.width, schema.classes) == (569, 31, ["benign", "malignant"])


SAVED_AS = {
    "plain": TABLE,
    "excel unicode text": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "european": TABLE.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "european without header": ROWS.replace(",", ";").replace(".", ","),
    "thousands": TABLE.replace("1200", '"1,200"').replace("-30", "(30)"),
    "spaces": TABLE.replace(",", "   "),
    "spaces, then a tab": ROWS.replace(",", "  ").replace("  yes", '\t"yes"').replace("  no", '\t"no"'),
    "padded": TABLE.replace(",", " , "),
    "comma and tab": TABLE.replace(",", ",\t"),
    "no header": ROWS,
    "title": "Sales, 2020\n\n" + TABLE,
    "title as wide as the table": "Sales of this year\n" + TABLE.replace(",", " "),
    "padded title": "Sales,,,\nYear:,2020,,\n,,,\n" + TABLE,
    "title without header": "Sales\n" + ROWS,
    "group names": "house,place,money,\n" + TABLE,
    "comments": "# exported\n" + TABLE + "# end\n",
    "commented header": "# " + TABLE,
    "separator hint": "sep=|\n" + TABLE.replace(",", "|"),
    "trailing separators": TABLE.replace("\n", ",\n") + ",,,,\n",
    "trailing separators below the header": HEADER + ROWS.replace("\n", ",\n"),
    "total": TABLE + "11.25,Total,1221,\n",
    "joined files": TABLE.replace("3,Oslo", HEADER + "3,Oslo"),
    "letter case": TABLE.replace("3,Oslo", "3,OSLO.").replace("6,yes", "6,Yes"),
    "data frame index": "," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS.split())),
    "row names from R": HEADER + "".join(f'"{i}",{row}\n' for i, row in enumerate(ROWS.split(), 1)),
    "line break in a cell": TABLE.replace("Oslo", '"Oslo\nNorway"'),
    "unicode minus": TABLE.replace("-", "−"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_ways_to_save_a_table(read, form):
    shard, _ = read(SAVED_AS[form])
    assert shard.features.tolist() == FEATURES
    assert shard.targets.tolist() == [1, -1, -1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("45", "4S"), "line 4: '4S' in column 'cost' is not a number"),
        (TABLE.replace("45", "inf"), "line 4: 'inf'.*not finite"),
        (TABLE.replace("45", "4,5"), "line 4: 5 cells"),
        (TABLE.replace("45,", ""), "line 4: 3 cells"),
        (TABLE.replace("45", '"4,5"'), "line 4.*decimal comma"),
        (TABLE.replace("2.25,Lima", '2.25,"Lima').replace("3,Oslo", '3,Oslo"'), "line 3.*quotation mark"),
        (HEADER + "m,-,EUR,-\n" + ROWS, "line 2: 'm'"),
        ("size,town,cost\n" + ROWS.replace("1.5", "3"), "line 1: 3 cells"),
        (ROWS.replace("1200", "many"), "line 1: cannot tell"),
        ("many,a,no\n2,b,yes\n3,a,no\n4,b,no\n", "line 1: cannot tell"),
        ("0,1,2\n0.5,0.1,1\n0.7,0.2,0\n", "line 1: cannot tell"),
        ("x;y\n1,250;a\n2,500;b\n", "line 2.*--decimal"),
        ("x,y\n" + "".join(f"{i}.5 kg,{i % 2}\n" for i in range(9)), "line 2.*units"),
        (TABLE.replace("6,yes", "6,yse"), r"3 classes.*'yse' \(1\)"),
        (TABLE.replace("no", "yes"), "only one class"),
        ("x,y\n" + "".join(f"{i},{i}.5\n" for i in range(30)), "too many to be classes"),
        ("x,z,y\n1,,a\n,2,b\n", "every row has a missing cell"),
        ("place,2010,2015,2020\nA,1.5,2,0\nB,2,3,1\n", "line 1: cannot tell"),
        ('{"x":1,"y":0}\n{"x":2,"y":1}\n', "JSON"),
        ("1,2,3\n0.5,0.1,1\n0.7,0.2,0\n", "line 1: cannot tell"),
        ("1,2,a|b,0\n3,4,c|d,1\n", r"--separator '\|' or --separator ','"),
        ("1 2\ta\n3 4\tb\n", "--separator tab or --separator space"),
        ("x,y\n" + "".join(f"{i}.5,a\nno {i},b\n" for i in range(9)), "line 3: 'no 0'"),
        ("1," * 99_999 + "1", "one line of 100,000 cells"),
        (("1," * 200_000 + "1\n") * 2, "200,001 columns, past the limit"),
        (HEADER, "no rows"),
        ("", "empty"),
    ],
    ids=range(27),
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_doubts(read):
    assert read("x;y\n1,250;a\n2,500;b\n", decimal=",")[0].features.tolist() == [[1.25], [2.5]]
    assert read("x;y\n1,250;a\n2,500;b\n", decimal=".")[0].features.tolist() == [[1250], [2500]]
    assert read("0,1,2\n0.5,0.1,1\n0.7,0.2,0\n", header=True)[1].rows == 2
    assert read("0,1,2\n0.5,0.1,2\n0.7,0.2,0\n", header=False)[1].rows == 3
    assert read("1 2\ta\n3 4\tb\n", separator=" ")[0].features.tolist() == [[1, 2], [3, 4]]
    assert read("1,2,3\n4,5,6\n", "regression")[1].rows == 2
    _, schema = read("doors,y\n2,a\n4,b\n5+,a\n", categorical=("doors",))
    assert schema.feature_names == ["doors=2", "doors=4", "doors=5+"]
    assert read("g,y\nAa,a\nAA,b\naa,a\n", categorical=("g",))[1].width == 3


def test_columns_by_name_or_number(read):
    for label in ["cost", " COST", "3", "-2"]:
        shard, schema = read(TABLE, "regression", label=label, drop=("Town",))
        assert shard.targets.tolist() == [1200, -30, 45, 6]
        assert schema.feature_names == ["size", "sold=no", "sold=yes"]
    with pytest.raises(InputError, match=r"no column 'price'.*'size', 'town'"):
        read(TABLE, label="price")
    with pytest.raises(InputError, match="line 2: 'yes' in the label column"):
        read(TABLE, "regression")


def test_numeric_classes_sort_as_numbers(read):
    shard, schema = read("x,y\n1,10\n2,9\n3,9.0\n4,-1\n", "multiclass")
    assert (schema.classes, shard.targets.tolist()) == (["-1", "9", "10"], [2, 1, 1, 0])


def test_missing_cells(read):
    content = "x,c,y\n1,a,1\nNA,b,2\n5,?,3\n100,a,\n#N/A,b,5\n6,b,6\n"
    shard, schema = read(content, "regression")
    assert shard.targets.tolist() == [1, 6]
    assert any("dropped 4 of 6 rows" in note for note in schema.notes)
    shard, schema = read(content, "regression", missing="mean")
    assert shard.features[:, 0].tolist() == [1, 4, 5, 4, 6]
    assert schema.feature_names == ["x", "c=(missing)", "c=a", "c=b"]


def test_signs_and_none_can_be_categories(read):
    shard, schema = read("x,garage,y\n1,None,+\n2,large,-\n")
    assert (schema.feature_names, schema.classes) == (["x", "garage=large", "garage=None"], ["+", "-"])
    assert shard.targets.tolist() == [-1, 1]


def test_identifiers_and_dates_do_not_become_features(read):
    rows = "".join(f"user{i},{i + 1:02}.03.2020,{i},{i % 2}\n" for i in range(20))
    _, schema = read("name,day,x,y\n" + rows)
    assert schema.feature_names == ["x"]
    assert sum(note.startswith("left out") for note in schema.notes) == 2


def test_identifiers_may_be_partly_numbers(read):
    _, schema = read("ticket,x,y\n" + "".join(f"{'' if i % 3 else 'K-'}{700 + i},{i},{i % 2}\n" for i in range(30)))
    assert schema.feature_names == ["x"] and any("left out 'ticket'" in note for note in schema.notes)


def test_a_nearly_empty_column_does_not_cost_the_rows(read):
    content = "x,remark,y\n1,torn,a\n2,wet,b\n" + "3,,a\n4,,b\n" * 4
    _, schema = read(content)
    assert (schema.rows, schema.feature_names) == (10, ["x"]) and "left out 'remark'" in " ".join(schema.notes)
    assert read(content, categorical=("remark",))[1].rows == 2
    assert read(content, missing="mean")[1].width == 4
    assert read(content.replace("wet", "7"))[1].rows == 10


def test_a_constant_column_is_not_scaled_up_from_rounding_errors(read):
    shard, _ = read("x,y\n" + "0.1,a\n0.1,b\n0.1,b\n" * 7, standardize=True)
    assert np.abs(shard.features).max() < 1e-15


def workbook(*rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    return book


def test_workbook(read):
    book = workbook(["Title"], [], ["x", "z", "y"], [1.234, 2, "a"], [5.678, "3", "b"])
    for options in [{}, {"sheet": "data"}, {"sheet": "2"}, {"decimal": ","}]:
        assert read(book, **options)[0].features.tolist() == [[1.234, 2], [5.678, 3]]
    with pytest.raises(InputError, match=r"no sheet 'x'.*'Data'"):
        read(book, sheet="x")
    with pytest.raises(InputError, match=r"row 3: the formula.*no saved value"):
        read(workbook(["x", "y"], [1, "a"], ["=A2+1", "b"]))
    with pytest.raises(InputError, match="damaged"):
        read(b"PK\x03\x04 and no more")


def test_merged_cells_fill_their_range(read):
    book = workbook(["Title"], ["x", "z", "y"], [1, 2, "a"], [3, None, None], [5, 6, "b"])
    for cells in ("A1:C1", "C3:C4", "A4:B4"):
        book["Data"].merge_cells(cells)
    shard, schema = read(book)
    assert shard.features.tolist() == [[1, 2], [3, 3], [5, 6]] and shard.targets.tolist() == [-1, -1, 1]
    assert schema.feature_names == ["x", "z"]


def test_formulas_that_were_never_calculated(read):
    def saved_with(value):
        workbook(["x", "y"], [1, "a"], ["=A2+1", "b"]).save(before := io.BytesIO())
        with zipfile.ZipFile(before) as source, zipfile.ZipFile(after := io.BytesIO(), "w") as archive:
            for name in source.namelist():
                archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, source.read(name)))
        return after.getvalue()

    assert read(saved_with(2))[0].features.tolist() == [[1], [2]]
    with pytest.raises(InputError, match=r"row 3: the formula.*save it again"):
        read(saved_with(0))


@quick
@given(
    st.lists(st.tuples(st.floats(-1e9, 1e9), st.integers(-99, 99), st.sampled_from(['a;"b', "c, d"])), max_size=9),
    st.sampled_from(",;\t|"),
    st.booleans(),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_written_tables_come_back(read, rows, separator, comma, quoting):
    rows = [(0.5, 1, 'a;"b'), (0.25, 2, "c, d"), *rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerow(["x", "n", "y"])
    writer.writerows([repr(x).replace(".", "," if comma else "."), n, y] for x, n, y in rows)
    shard, _ = read(text.getvalue())
    assert shard.features.tolist() == [[x, n] for x, n, _ in rows]
    assert shard.targets.tolist() == [1 if y == "c, d" else -1 for *_, y in rows]


CELLS = st.sampled_from(["1", "0", "2.5", "1,5", "", "a", "b", "NA", "-", '"', "#", "1e400", "1e200", "1:2", "Total"])


@pytest.mark.slow
@settings(quick, max_examples=200)
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(",; \t"),
    st.sampled_from(["regression", "binary", "multiclass"]),
    st.fixed_dictionaries(
        {},
        optional={
            "header": st.booleans(),
            "missing": st.just("mean"),
            "label": st.just("1"),
            "categorical": st.sampled_from([("1",), ("2",)]),
            "standardize": st.just(True),
        },
    ),
)
def test_any_table_gives_finite_data_or_an_input_error(read, rows, separator, task, options):
    try:
        shard, schema = read("\n".join(map(separator.join, rows)), task, **options)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert shard.features.shape == (schema.rows, schema.width)
        assert np.isfinite(shard.features.sum()) and np.isfinite(shard.targets).all()
