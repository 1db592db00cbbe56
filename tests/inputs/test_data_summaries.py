"""What leaves a node while tables are read, and that the order of merging makes no difference."""

import hashlib
import pickle
import random
import struct
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.load import load
from dsg_mpi.inputs.data.shard import DataOptions


def save(folder, contents):
    paths = [folder / f"part{node}.csv" for node in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content)
    return paths


def load_on_a_tree(paths, options, seed=0):
    """Load each file in a thread, merging in a random order and grouping. Return the outcomes and all summaries."""
    barrier, posted, sent = threading.Barrier(len(paths), timeout=20), [b""] * len(paths), []

    def node_main(node):
        order = random.Random(seed)

        def allreduce(work, merge):
            try:
                posted[node] = pickle.dumps(work())
                sent.append(posted[node])
            except InputError as error:  # An error may quote a cell.
                posted[node] = pickle.dumps(error)
            barrier.wait()
            results = list(map(pickle.loads, posted))
            barrier.wait()
            if errors := [result for result in results if isinstance(result, InputError)]:
                raise errors[0]
            while len(results) > 1:
                order.shuffle(results)
                results.append(merge(results.pop(), results.pop()))
            return results[0]

        try:
            return load([paths[node]], options, allreduce, node)
        except InputError as error:
            return error

    with ThreadPoolExecutor(len(paths)) as pool:
        return list(pool.map(node_main, range(len(paths)))), b"".join(sent)


def disguises(cell):
    """Yield the bytes by which a cell could be recognized: itself, its value, and its common hashes."""
    for text in {cell.encode(), cell.lower().encode()}:
        yield text
        digests = [hashlib.new(name, text).digest() for name in ("md5", "sha1", "sha256", "blake2b", "blake2s")]
        for digest in [*digests, hashlib.blake2b(text, digest_size=6).digest()]:
            yield from (digest[:6], digest.hex()[:12].encode())
        yield from (zlib.crc32(text).to_bytes(4, "little"), struct.pack("<q", hash(text.decode())))
    if cell.strip("-").replace(".", "").replace(",", "").isdigit():
        value = float(cell.replace(",", ""))
        yield from (struct.pack("<d", value), struct.pack(">d", value))


def found_in(sent, cells):
    return [cell for cell in cells if any(disguise in sent for disguise in disguises(cell))]


def clinic(node, rows):
    """Return a table with a marker in every cell that the fit should not use, and those markers."""
    rng = np.random.default_rng(node)
    secret = pd.DataFrame(
        {
            "": [f"Row{node}x{row}q" for row in range(rows)],
            "patient": [f"Zq{node}-{row:04}x" for row in range(rows)],
            "code": [f"{7310000 + 1000 * node + row}" if row % 3 else f"Xk{node}y{row}w" for row in range(rows)],
            "remark": [f"saw doctor Vy{node} about case {row} today" for row in range(rows)],
            "owner": f"Owner Qx{node}",
            "country": "Ruritania",
            "phone": [f"{5550000 + 1000 * node + row}.125" for row in range(rows)],
            "ward": [f"Wardname{row % 2}" for row in range(rows)],
            "rare": [f"Rarity{row % 2}" if row < 4 else "" for row in range(rows)],
            "fee": [f"{811 + node},{357 + row}" if row < 2 else "" for row in range(rows)],
        }
    )
    used = {"dose": rng.normal(size=rows).round(6), "town": np.resize(["Oslo", "Lima"], rows)}
    table = secret.assign(**used, sick=np.resize(["no", "no", "yes"], rows))
    title = f"Exported for Titleperson{node}"
    cells = {title, f"Titleperson{node}", *secret.to_numpy().ravel(), *map(str, used["dose"])}
    return f"{title}\n{table.to_csv(index=False)}", cells - {""}


@pytest.mark.parametrize("rows", [12, 60, 150])
def test_no_cell_and_no_hash_leaves_an_unused_column(tmp_path, rows):
    contents, markers = zip(*(clinic(node, rows) for node in range(4)), strict=True)
    options = DataOptions("binary", drop=("phone", "ward"), test=0.2)
    outcomes, sent = load_on_a_tree(save(tmp_path, contents), options)
    assert outcomes[2].schema.feature_names == ["dose", "town=Lima", "town=Oslo"]
    assert found_in(sent, ["Oslo", "yes"]) == ["Oslo", "yes"]  # The search does find what is sent.
    assert found_in(sent, set().union(*markers)) == []


def test_summaries_do_not_depend_on_the_unused_cells(tmp_path):
    """This rules out any hash, and not only those that the test above knows."""
    contents = [clinic(node, 20)[0] for node in range(3)]
    options = DataOptions("binary", drop=("phone", "ward"))
    sent = []
    for change in ({}, str.maketrans("ZqXkVyQxRW89", "JjUuHhBbGF98")):
        renamed = []
        for content in contents:
            title, header, *lines = content.splitlines()
            halves = [line.rsplit(",", 3) for line in lines]
            rows = [",".join([unused.translate(change), *used]) for unused, *used in halves]
            renamed.append("\n".join([title.translate(change), header, *rows]))
        summaries = []

        def record(work, merge, summaries=summaries):
            summaries.append(work())
            return summaries[-1]

        load(save(tmp_path, renamed), options, record)
        sent.append(repr(summaries))
    assert sent[0] == sent[1]


NAMES = "".join(f"Secret{{0}}x{row}q,{'ab'[row % 2]},{'yn'[row % 3 == 0]}\n" for row in range(12))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (["id,kind,y\n" + NAMES.format(0), NAMES.format(1)], "only the first seems to have a header"),
        ([f"Secret{n}a,Secret{n}b,y\n" + NAMES.format(n) for n in range(2)], "--header or --no-header"),
        (["x,y\n" + "".join(f"{i},Secret{n}x{i}q\n" for i in range(15)) for n in range(2)], "too many to be classes"),
    ],
)
def test_a_refused_run_sends_no_cells(tmp_path, contents, message):
    outcomes, sent = load_on_a_tree(save(tmp_path, contents), DataOptions("multiclass"))
    assert all(message in str(outcome) for outcome in outcomes)
    assert b"secret" not in sent.lower()


@pytest.mark.parametrize(("cell", "message"), [("Strayword", "is not a number"), ("-Infinity", "is not finite")])
def test_only_the_error_quotes_a_bad_cell(tmp_path, cell, message):
    contents = ["x,y\n1,2\n3,4\n", f"x,y\n5,6\n{cell},8\n", "x,y\n1e999,1\n2,3\n" if "Inf" in cell else "x,y\nlow,1\n"]
    outcomes, sent = load_on_a_tree(save(tmp_path, contents), DataOptions("regression"))
    assert all(f"part1.csv, line 3: '{cell}' in column 'x' {message}" in str(outcome) for outcome in outcomes)
    assert not found_in(sent, [cell])


def test_any_order_of_merging_gives_one_schema(tmp_path):
    def table(node):
        rng = np.random.default_rng(node)
        columns = {
            "x": np.where(rng.random(20) < 0.2, np.nan, rng.normal(size=20)),
            "z": np.where(rng.random(20) < 0.2, np.nan, rng.normal(size=20)),
            "town": rng.choice(["Oslo", "OSLO", f"Town {node % 3}"], 20),
            "code": rng.choice([f"{node}.1", f"{node}.10"], 20),
            "y": rng.choice(["a", "b", "c"], 20),
        }
        frame = pd.DataFrame(columns)
        return f"Report {node}\n" + (frame.iloc[:, ::-1] if node % 2 else frame).to_csv(index=False)

    paths = save(tmp_path, list(map(table, range(15))))
    options = DataOptions("multiclass", categorical=("code",), missing="mean", test=0.3)
    expected = load(paths, options).schema.to_json()
    assert "further notes on files are left out" in expected["notes"]
    for seed in range(3):
        for outcome in load_on_a_tree(paths, options, seed)[0][::7]:
            for key, value in outcome.schema.to_json().items():
                is_sum = key in ("centre", "scale", "fill")
                assert value == (pytest.approx(expected[key], rel=1e-12, abs=1e-15) if is_sum else expected[key])


@pytest.mark.parametrize(
    ("files", "different", "shared", "features"),
    [
        (60, 3, True, 3),  # The files' counts add up to more than 100.
        (2, 40, True, 40),
        (8, 20, False, 160),  # Values that were sent are used, however many they turn out to be.
        (4, 40, False, 0),
        (3, 1, False, 0),
    ],
)
@pytest.mark.slow
def test_categories_are_told_from_counts(tmp_path, files, different, shared, features):
    def table(node):
        words = [
            f"Word{'' if shared else chr(97 + node)}{chr(97 + i // 26)}{chr(97 + i % 26)}" for i in range(different)
        ]
        return "x,w,y\n" + "".join(f"{row},{word},{row}\n" for row, word in enumerate(3 * words))

    paths = save(tmp_path, list(map(table, range(files))))
    outcomes, sent = load_on_a_tree(paths, DataOptions("regression"))
    assert len(outcomes[0].schema.feature_names) == 1 + features
    assert (b"Word" in sent) == bool(features)
    assert len(load(paths, DataOptions("regression", categorical=("w",))).schema.feature_names) > different
