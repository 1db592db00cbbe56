"""Economic dispatch on MATPOWER case files."""

import csv

import pytest
from launching import assert_refused, dsg, run

import dsg_mpi
from dsg_mpi import InputError
from dsg_mpi.inputs.matpower.case import read_case

# Bus 99 is isolated, bus 30 has no generator, and the branch from 10 to 45 and the free generator are out of service.
CASE = """function mpc = small
%% It's a case; mpc.bus = [ is only a comment
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  10 3 50 0 0 0 1 1 0 230 1 1.1 0.9;
  20 2 0  0 0 0 1 1 0 230 1 1.1 0.9;  % no load
  99 4 70 0 0 0 1 1 0 230 1 1.1 0.9;
  30 1 1.2e2 0 0 0 1 ... continued
     1 0 230 1 1.1 0.9
  45 2 30 0 0 0 1 1 0 230 1 1.1 0.9;
];
%{
mpc.gen = [1 2 3];
%}
mpc.gen = [
  45 0 0 Inf -Inf 1 100 1 100 20;
  10 0 0 0 0 1 100 1 80 0;
  20 0 0 0 0 1 100 0 500 0;
  10 0 0 0 0 1 100 1 150 10;
  99 0 0 0 0 1 100 1 500 0;
];
mpc.branch = [
  10, 20, 0, 0.1, 0, 0, 0, 0, 0, 0, 1; 20, 10, 0, 0.1, 0, 0, 0, 0, 0, 0, 1
  20, 30, 0, 0.1, 0, 0, 0, 0, 0, 0, 1; 30, 45, 0, 0.1, 0, 0, 0, 0, 0, 0, 1
  10, 45, 0, 0.1, 0, 0, 0, 0, 0, 0, 0; 99, 45, 0, 0.1, 0, 0, 0, 0, 0, 0, 1
];
mpc.gencost = [
  2 0 0 2 40 5 0;
  2 0 0 3 0 10 0;
  2 0 0 1 999 0 0;
  2 0 0 3 0.1 5 100;
  2 0 0 1 999 0 0;
];
mpc.bus_name = {'50% ]'; 'it''s'};
"""
# The dear generator stays at 20 and the cheap one at 80, which leaves 100 MW at a marginal cost of 25.
OUTPUTS, PRICE, COST = [20, 80, 0, 100, 0], 25, 805 + 800 + 1600


def written(folder, *changes):
    text = CASE
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "case.m").write_text(text)
    return folder / "case.m"


def dispatch(path, **options):
    return dsg_mpi.run(problem="dispatch", data=path, engine="local", progress="off", **options)


@pytest.mark.slow
def test_the_buses_become_ranks_and_meet_the_load(tmp_path):
    summary = run(tmp_path / "out", "--problem", "dispatch", "--data", written(tmp_path))
    (result,) = summary["runs"]
    assert (summary["network"]["nodes"], summary["network"]["links"]) == (4, 3)
    assert (result["method"], result["status"]) == ("auto", "converged")
    assert (result["objective"], *result["solution"]) == pytest.approx((COST, PRICE), rel=1e-6)
    assert any("Line limits and losses are left out" in note for note in summary["notes"])
    assert any("1 isolated bus (99), with 70 MW" in note for note in summary["notes"])
    rows = list(csv.DictReader((tmp_path / "out/allocation.csv").read_text().splitlines()))
    assert [f"{row['generator']}@{row['bus']}" for row in rows] == ["1@45", "2@10", "3@20", "4@10", "5@99"]
    assert [float(row["output_mw"]) for row in rows] == pytest.approx(OUTPUTS, abs=1e-4)


@pytest.mark.slow
def test_a_load_above_capacity_ends_every_rank_with_one_message(tmp_path):
    flags = ["--problem", "dispatch", "--data", written(tmp_path, "1.2e2", "251"), "--no-reference"]
    assert_refused(dsg("run", *flags, "--out", tmp_path / "out"), "331 MW is above the capacity", "330 MW")


def test_an_island_is_refused_or_left_out(tmp_path):
    path = written(tmp_path, "30, 45, 0, 0.1, 0, 0, 0, 0, 0, 0, 1", "30, 45, 0, 0.1, 0, 0, 0, 0, 0, 0, 0")
    with pytest.raises(InputError, match="not connected"):
        dispatch(path)
    assert dispatch(path, largest_component=True)["auto"].objective == pytest.approx(800 + 1360, rel=1e-6)


def test_the_first_version_of_the_format_and_windows_text_are_read(tmp_path):
    text = CASE.replace("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = ").replace("mpc.", "")
    (tmp_path / "old.m").write_text(text, encoding="utf-16", newline="\r\n")
    assert read_case(tmp_path / "old.m").loads.tolist() == [50, 0, 120, 30]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.bus_name", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.bus_name", "line 35: .* never run"),
        ("mpc.bus_name", "mpc = scale_load(2, mpc);\nmpc.bus_name", "never run"),
        ("mpc.bus_name", "mpc.gen = [];\nmpc.bus_name", "a second time"),
        ("mpc.gencost", "if false\nmpc.gencost", "never run"),
        ("];\nmpc.branch", "] * 2;\nmpc.branch", "never run"),
        ("];\nmpc.branch", "]';\nmpc.branch", "never run"),
        ("];\nmpc.branch", "] + [1];\nmpc.branch", "not a number"),
        ("1.2e2", "240/2", "line 9: .* not a number"),
        ("1.2e2", "130 - 10", "not a number"),
        ("1.2e2", "120,5", "decimal mark"),
        ("1.2e2", "NaN", "finite"),
        ("1.2e2 0", "1.2e2", "12 numbers"),
        ("1.2e2", "-55", "below the least output"),
        ("  20 2 0", "  10 2 0", "number of its own"),
        ("  45 0 0 Inf", "  46 0 0 Inf", "bus 46 is not"),
        ("100 20;", "10 20;", "Pmin 20 and Pmax 10"),
        ("2 0 0 2 40 5 0", "2 0 0 4 1 0 40 5", "degree above 2"),
        ("3 0.1 5", "3 -0.1 5", "concave"),
        ("  2 0 0 3 0 10 0;\n", "", "5 generators but 4 rows"),
        ("mpc.gencost", "mpc.other", "no table mpc.gencost"),
        ("];\nmpc.bus_name", "mpc.bus_name", "never close"),
    ],
)
def test_a_case_is_refused_and_never_misread(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        dispatch(written(tmp_path, old, new))


@pytest.mark.parametrize("option", [{"graph": "ring"}, {"l2": 1}, {"label": "x"}, {"dimension": 2}, {"separator": ";"}])
def test_options_that_cannot_apply_are_refused(tmp_path, option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        dispatch(written(tmp_path), **option)
