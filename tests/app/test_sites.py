"""Data that comes divided among sites, --positive, and reference levels, from Python and from flags."""

import json
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import dsg_mpi
from dsg_mpi import InputError

HOSPITALS = {"va": 30, "cleveland": 60, "switzerland": 20, "hungarian": 45}
FIT = {"problem": "logistic", "positive": "1,2,3,4", "free_intercept": True, "method": "auto", "tol": 1e-11}
QUICK = {"engine": "local", "progress": "off"}
ENGINES = ["local", pytest.param("mpi", marks=pytest.mark.slow)]


@pytest.fixture
def frames(tmp_path, monkeypatch):
    """Write headerless files like those of the UCI heart disease data, and return their rows by hospital."""
    monkeypatch.chdir(tmp_path)
    rng, frames = np.random.default_rng(0), {}
    for shift, (name, rows) in enumerate(HOSPITALS.items()):
        X = (rng.normal(size=(rows, 3)) * [9, 40, 1] + [50 + 3 * shift, 240, 1]).round(1)
        grade = np.clip((X[:, 0] - 52) / 9 + X[:, 2] + rng.normal(size=rows), 0, 4).astype(int)
        frames[name] = pd.DataFrame(X, columns=["age", "chol", "peak"]).assign(grade=grade)
        frames[name].loc[3, "chol"] = np.nan
        frames[name].to_csv(f"processed.{name}.data", header=False, index=False, na_rep="?")
    Path("path.edges").write_text("va cleveland\ncleveland switzerland\nswitzerland hungarian\n")
    pd.concat(frames, names=["site"]).reset_index(0).sample(frac=1, random_state=0).to_csv("all.csv", index=False)
    return frames


def scikit_learn_fit(frames):
    rows = pd.concat(frames).dropna().to_numpy()
    X = (rows[:, :3] - rows[:, :3].mean(axis=0)) / rows[:, :3].std(axis=0)
    model = LogisticRegression(C=1 / (0.01 * len(X)), solver="newton-cholesky", tol=1e-12).fit(X, rows[:, 3] > 0)
    return np.append(model.coef_, model.intercept_), model.predict(X)


def rows_by_node(results):
    found = (re.match(r"node '(.*?)' has .*: (\d+) row", note) for note in results.about["notes"])
    return {match[1]: int(match[2]) for match in found if match}


def ways(frames):
    files = {name: f"processed.{name}.data" for name in sorted(frames)}
    return {
        "name": {"data": "processed.{name}.data"},
        "glob": {"data": "processed.*.data"},
        "files": {"data": files},
        "frames": {"data": {name: frames[name] for name in files}},
        "column": {"data": "all.csv", "split_by": "site"},
        "frame's column": {"data": pd.read_csv("all.csv"), "split_by": 1},
    }


@pytest.mark.filterwarnings("ignore:.*taken to be")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("way", ["name", "glob", "files", "frames", "column", "frame's column"])
def test_hospitals_on_a_path_give_the_fit_of_the_joined_rows(frames, way, engine):
    results = dsg_mpi.run(**FIT, **ways(frames)[way], graph="path.edges", engine=engine, progress="off")
    expected, predicted = scikit_learn_fit(frames)
    np.testing.assert_allclose(results["auto"].solution, expected, atol=1e-6, rtol=0)
    assert list(rows_by_node(results).items()) == [(name, rows - 1) for name, rows in HOSPITALS.items()]
    sick = int((frames["va"].dropna().grade > 0).sum())
    assert any(
        note.endswith(f"29 rows, of the classes '0' ({29 - sick}), '1' ({sick})") for note in results.about["notes"]
    )
    assert results["auto"].predict(pd.concat(frames).dropna().to_numpy()[:, :3]).tolist() == predicted.tolist()


@pytest.mark.parametrize("way", ["name", "glob", "files", "frames", "column"])
def test_a_family_takes_the_names_and_the_run_resumes(frames, way):
    options = FIT | QUICK | ways(frames)[way] | {"graph": "ring", "test": 0.2, "tol": 0}
    whole = dsg_mpi.run(**options, iterations=20)
    assert whole.labels == sorted(HOSPITALS)
    assert whole["auto"].test["rows"] == sum(round(0.2 * rows) for rows in HOSPITALS.values())
    dsg_mpi.run(**options, iterations=8, out="run")
    again = {"data": options["data"]} if way == "frames" else {}
    resumed = dsg_mpi.run(**again, out="run", resume=True, iterations=20, progress="off")
    assert np.array_equal(resumed["auto"].solution, whole["auto"].solution) and resumed.labels == whole.labels


@pytest.mark.slow
def test_a_private_run_shows_only_totals(frames):
    results = dsg_mpi.run(**FIT, data="processed.*.data", graph="path.edges", private=True, progress="off")
    np.testing.assert_allclose(results["auto"].solution, scikit_learn_fit(frames)[0], atol=1e-6, rtol=0)
    assert not rows_by_node(results) and any("read 151 rows" in note for note in results.about["notes"])


@pytest.mark.parametrize("way", ["frames", "column"])
def test_data_that_rank_0_reads_cannot_be_private(frames, way):
    with pytest.raises(InputError, match="--private"):
        dsg_mpi.run(**FIT, **ways(frames)[way], private=True)


def test_a_list_goes_in_order(frames):
    mixed = [frames["va"].set_axis([f"column {j}" for j in range(1, 5)], axis=1), Path("processed.hungarian.data")]
    for data in (["processed.va.data", "processed.hungarian.data"], [frames["va"], frames["hungarian"]]):
        assert rows_by_node(dsg_mpi.run(**FIT, **QUICK, data=data, graph=nx.path_graph("ba"))) == {"b": 29, "a": 44}
    frames["hungarian"].set_axis(mixed[0].columns, axis=1).to_csv(mixed[1], index=False)
    assert rows_by_node(dsg_mpi.run(**FIT, **QUICK, data=mixed)) == {"0": 29, "1": 44}


@pytest.mark.parametrize("way", ["name", "files", "frames", "column"])
@pytest.mark.slow
def test_a_sweep_takes_sites(frames, way):
    options = {"problem": "logistic", "positive": [1, 2, 3, 4], "method": "auto", "progress": "off"}
    found = dsg_mpi.sweep(**options, **ways(frames)[way], graphs=["path.edges", "star"], jobs=1, out="sweep")
    assert [(row.nodes, row.status) for row in found.runs] == [(4, "converged")] * 2


@pytest.mark.slow
def test_the_commands_run_resume_and_predict(frames):
    def command(*words):
        return subprocess.run([sys.executable, "-m", "dsg_mpi", *words], capture_output=True, text=True, timeout=120)

    flags = ["--problem=logistic", "--positive=1,2,3,4", "--free-intercept", "--method=auto", "--graph=path.edges"]
    flags += ["--out=run"]
    command("run", *flags, "--data", "processed.{name}.data", "--iterations", "5", "--tol", "1e-11")
    assert command("resume", "run", "--iterations", "2000").returncode == 0
    np.testing.assert_allclose(dsg_mpi.load("run")["auto"].solution, scikit_learn_fit(frames)[0], atol=1e-6, rtol=0)
    assert set(command("predict", "run", "processed.va.data").stdout.split()) == {"prediction", "0", "1"}
    assert "in quotes" in command("run", *flags, "--data", *map(str, Path().glob("processed.*"))).stderr


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["leaf", "cells", "sparse cells", "pairs"])
def test_sites_of_arrays(tmp_path, kind, engine):
    rng = np.random.default_rng(1)
    sites = {name: (rng.normal(size=(rows, 2)), rng.normal(size=rows)) for name, rows in (("q", 5), ("p", 1), ("r", 7))}
    data = tmp_path / "sites"
    if kind == "leaf":
        users = {name: {"x": X.tolist(), "y": y.tolist()} for name, (X, y) in sorted(sites.items())}
        data.write_text(json.dumps({"users": list(sites), "num_samples": [5, 1, 7], "user_data": users}))
    elif kind == "pairs":
        data = sites
    else:
        cells = np.empty((2, 3), object)
        for index, (X, y) in enumerate(sites.values()):
            cells[0, index], cells[1, index] = X if kind == "cells" else sparse.csc_array(X), y
        savemat(data, {"A": cells[0], "b": cells[1]}, appendmat=False)
    X, y = (np.concatenate(arrays) for arrays in zip(*sites.values(), strict=True))
    test = (X, y) if kind == "pairs" else data
    results = dsg_mpi.run(
        problem="ridge", data=data, test=test, method="auto", tol=1e-11, engine=engine, progress="off"
    )
    model = Ridge(alpha=0.01 * 13, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(results["auto"].solution, model.coef_, atol=1e-8)
    assert rows_by_node(results) == dict(zip("012" if "cells" in kind else "qpr", [5, 1, 7], strict=True))
    assert results["auto"].test["rmse"] == pytest.approx(np.sqrt(np.mean((model.predict(X) - y) ** 2)))


def test_quadratics_by_name(tmp_path):
    for name, centre in (("a", 1.0), ("b", 3.0)):
        np.savez(tmp_path / f"{name}.npz", A=np.eye(1), b=[centre])
    results = dsg_mpi.run(data=tmp_path / "{name}.npz", graph=nx.path_graph("ba"), method="auto", **QUICK)
    assert results["auto"].solution == pytest.approx([2])


@pytest.mark.parametrize("label", ["../secret", "..", "a/b", "/etc/x", "a\\b"])
def test_a_label_cannot_leave_the_folder(frames, label):
    with pytest.raises(InputError, match="would lead to another folder"):
        dsg_mpi.run(**FIT, **QUICK, data="sites/{name}/rows.csv", graph=nx.path_graph(["a", label]))


def test_brackets_in_a_real_path_are_no_pattern(frames):
    folder = Path("run [1]")
    folder.mkdir()
    for name in ("s10", "s2"):
        frames["va"].to_csv(folder / f"{name}[a].csv", index=False)
    assert len(dsg_mpi.run(**FIT, **QUICK, data=folder / "s2[a].csv", nodes=3).labels) == 3
    assert dsg_mpi.run(**FIT, **QUICK, data=folder / "*").labels == ["s2[a]", "s10[a]"]


def test_split_by_reports_what_it_assumes(frames):
    table = pd.DataFrame({"site": ["Oslo", "oslo", "Oslo", None, "Lima", "Lima"], "x": range(6), "y": [1, 0, 2] * 2})
    results = dsg_mpi.run(problem="ridge", data=table, split_by="site", iterations=1, tol=0, **QUICK)
    assert rows_by_node(results) == {"Lima": 2, "Oslo": 3} and results.model.feature_names == ["x"]
    notes = "\n".join(results.about["notes"])
    assert "read 'oslo' as 'Oslo'" in notes and "dropped 1 row with no 'site'" in notes


def test_the_largest_component_leaves_sites_out(frames):
    graph = nx.Graph([("va", "cleveland"), ("cleveland", "hungarian")])
    graph.add_node("switzerland")
    results = dsg_mpi.run(**FIT, **QUICK, data="all.csv", split_by="site", graph=graph, largest_component=True)
    del frames["switzerland"]
    np.testing.assert_allclose(results["auto"].solution, scikit_learn_fit(frames)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": "none.*.data"}, "no file matches"),
        ({"nodes": 3}, "the data has 4 sites, but .* use -n 4"),
        ({"graph": nx.path_graph(3)}, "4 sites, but the graph has 3 nodes"),
        ({"graph": nx.path_graph(["va", "oslo"])}, "no data is named 'oslo'; no node is named 'cleveland'"),
        ({"split": "sorted"}, "--split divides one data set"),
        ({"split_by": "1"}, "--split-by divides one table"),
        ({"test": "processed.va.data"}, "both --test and"),
        ({"test": "processed.*.data"}, "--test takes one file"),
        ({"positive": "7"}, "names none of them"),
        ({"positive": "0,1,2,3,4"}, "names all of them"),
        ({"positive": ()}, "with --positive"),
        ({"problem": "ridge"}, "needs --problem logistic"),
        ({"data": "all.csv", "split_by": "clinic"}, "no column 'clinic' for --split-by"),
        ({"data": {"x": [1, 2], "y": [0, 1]}}, r"data\['x'\] is of type list"),
        ({"data": []}, "`data` is empty"),
        ({"data": {"a": (np.eye(2), [0, 1]), "b": (np.eye(2), [0])}}, r"data\['b'\]: .*shape"),
    ],
)
def test_refusals(frames, options, message):
    with pytest.raises(InputError, match=message):
        dsg_mpi.run(**FIT | QUICK | {"data": "processed.*.data"} | options)


@pytest.mark.parametrize(
    ("user_data", "message"),
    [
        ({"p": {"x": ["some text"], "y": [0]}}, "rows of numbers"),
        ({"p": {"x": [[1], [2]], "y": [0]}}, "lists x and y of one length"),
        ({"p": {"x": [[1]], "y": [[0, 1]]}}, "one number or one class"),
        ({"p": {"x": [[1]], "y": [0]}, "q": {"x": [], "y": []}}, "'q' has no rows"),
        ({"p": {"x": [], "y": []}}, "empty"),
        ([], "lacks the `user_data`"),
    ],
)
def test_faulty_leaf_files(tmp_path, user_data, message):
    (tmp_path / "a.json").write_text(json.dumps({"user_data": user_data}))
    with pytest.raises(InputError, match=message):
        dsg_mpi.run(problem="ridge", data=tmp_path / "a.json", **QUICK)


def test_positive_applies_to_test_rows_and_warns_of_a_typo():
    train = pd.DataFrame({"x": [-2, -1, 1, 2], "y": ["none", "Mild", "severe", "Fatal"]})
    test = pd.DataFrame({"x": [-3, 3, -3, 3], "y": ["mild", "SEVERE", "other", "mild"]})
    with pytest.warns(UserWarning, match="--positive names 'grave'"):
        results = dsg_mpi.run(**FIT | QUICK | {"positive": "severe,fatal,grave"}, data=train, test=test, nodes=2)
    assert results["auto"].test["accuracy"] == 0.75


@pytest.fixture
def towns(tmp_path):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"town": rng.choice([*"abc"], 40), "x": rng.normal(size=40), "sex": rng.choice([*"fm"], 40)})
    table.assign(y=rng.normal(size=40)).to_csv(tmp_path / "towns.csv", index=False)
    return {"problem": "ridge", "data": tmp_path / "towns.csv", "nodes": 2, "method": "auto", "l2": 0} | QUICK


@pytest.mark.parametrize("intercept", [True, False])
def test_without_l2_categories_have_a_reference_level(towns, tmp_path, intercept):
    dsg_mpi.run(**towns, intercept=intercept, standardize=intercept, tol=1e-12, out=tmp_path / "run")
    result, table = dsg_mpi.load(tmp_path / "run")["auto"], pd.read_csv(towns["data"])
    X = pd.get_dummies(table.drop(columns="y"), prefix_sep="=").drop(columns=["sex=f", *["town=a"] * intercept])
    model = LinearRegression(fit_intercept=intercept).fit(X, table.y)
    expected = dict(zip(X.columns, model.coef_, strict=True)) | ({"(intercept)": model.intercept_} if intercept else {})
    assert result.coefficients == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(result.predict(table), model.predict(X), atol=1e-8)


@pytest.mark.parametrize("options", [{"l2": 0.1}, {"l1": 0.1}, {"bounds": "0:"}])
def test_penalties_and_constraints_keep_every_level(towns, options):
    assert len(dsg_mpi.run(**towns | options, iterations=1, tol=0).model.feature_names) == 6


def test_a_run_of_an_earlier_release_keeps_its_features(towns, tmp_path):
    """Such a run has a feature for every category, and one for each file's own constant text."""
    for rank, part in enumerate(np.split(np.arange(40), 2)):
        pd.read_csv(towns["data"]).iloc[part].assign(site="pq"[rank]).to_csv(tmp_path / f"{rank}.csv", index=False)
    (tmp_path / "earlier.toml").write_text("reference_levels = false\n")
    options = towns | {"data": tmp_path / "{rank}.csv", "label": "y", "categorical": "site", "tol": 0}
    whole = dsg_mpi.run(tmp_path / "earlier.toml", **options, iterations=12)
    dsg_mpi.run(tmp_path / "earlier.toml", **options, iterations=5, out=tmp_path / "run")
    experiment, model = tmp_path / "run/experiment.toml", tmp_path / "run/model.json"
    experiment.write_text(re.sub(r"reference_levels = .*|categorical = \[[^]]*\]", "", experiment.read_text()))
    model.write_text(model.read_text().replace('"chosen_from_counts": true', '"decimal": "."'))
    resumed = dsg_mpi.run(out=tmp_path / "run", resume=True, iterations=12, progress="off")
    assert len(resumed.model.feature_names) == 8
    assert np.array_equal(resumed["auto"].solution, whole["auto"].solution)
