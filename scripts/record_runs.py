"""Record several hundred runs, and compare two recordings bit for bit. Use it around a change that must alter nothing.

    PYTHONPATH=OLD_CHECKOUT python scripts/record_runs.py record before
    python scripts/record_runs.py record after
    python scripts/record_runs.py compare before after

It runs every pair of features with several methods, through the public API alone, and records each refusal too.
Clock times are left out of the comparison. Asynchrony and real deaths do not repeat, so they are not recorded.
"""

import argparse
import csv
import io
import json
import sys
import warnings
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import dsg_mpi

RNG = np.random.default_rng(0)
X = RNG.normal(size=(160, 4))
DATA = {"problem": "ridge", "data": (X, X @ [2, 0, -1, 0.5] + 0.1 * RNG.normal(size=160)), "l2": 0.1}
METHODS = (None, "auto", "nids", "robust-tracking", "auto-newton", "gt-saga", "proxskip")
SECONDS_IN_HISTORY = 4  # the column of a checkpoint's history


def plant(rank: int, size: int) -> dsg_mpi.Participant:
    return dsg_mpi.Participant(linear=[1.0 + rank], quadratic=1.0, lower=0, upper=9, shared_equal=([[1.0]], 4.0))


def network(features: int, outputs: int) -> Any:
    from torch import nn

    return nn.Sequential(nn.Linear(features, 8), nn.Tanh(), nn.Linear(8, outputs))


FEATURES: dict[str, dict[str, Any]] = {
    "constraints": {"l1": 0.05, "bounds": "-1.5:1.5"},
    "shared-resources": {"costs": plant},
    "batches": {"batch_size": 10},
    "model": {"model": network, "batch_size": 10, "iterations": 60},
    "non-convex": {"non_convex": True},
    "failing-links": {"link_failure": 0.2, "sleep": 0.1},
    "packet-loss": {"packet_loss": 0.2},
    "compression": {"compress": "quantize:8"},
    "one-way-links": {"graph": "directed-ring"},
    "crashes": {"crash": "2:30", "join": "2:45"},
    "measures": {"measure": ["objective", "gradient-norm", np.linalg.norm], "test": 0.2},
    "stopping": {"tol": 1e-6},
    "target": {"target_error": 1e-4},
    "ranks": {"engine": "mpi"},
    "resuming": {"checkpoint_every": 16},
    "sweeps": {},
}


def cases() -> Iterator[tuple[str, tuple[str, str], dict[str, Any]]]:
    for pair in combinations(FEATURES, 2):
        options = {"nodes": 4, "graph": "ring", "engine": "local", "progress": "off", "iterations": 300, "tol": 0}
        options |= {} if "shared-resources" in pair else DATA
        options |= FEATURES[pair[0]] | FEATURES[pair[1]]
        for method in METHODS[: 3 if "ranks" in pair or "sweeps" in pair else None]:
            yield f"{'+'.join(pair)}+{method}", pair, options | ({"method": method} if method else {})


def record(folder: Path) -> None:
    warnings.simplefilter("ignore")
    for name, pair, options in cases():
        out = folder / name
        try:
            if "sweeps" in pair:
                options.pop("checkpoint_every", None)
                dsg_mpi.sweep(**options, steps="default", seeds=2, jobs=1, out=out)
                continue
            if "resuming" in pair:
                dsg_mpi.run(**options | {"iterations": 40}, out=out, plot=False)
            dsg_mpi.run(**options, out=out, resume="resuming" in pair, plot=False)
        except dsg_mpi.InputError as error:
            out.mkdir(parents=True, exist_ok=True)
            (out / "refusal.txt").write_text(str(error))


def without_times(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_times(item) for key, item in value.items() if "seconds" not in key and key != "time"}
    return list(map(without_times, value)) if isinstance(value, list) else value


def contents(path: Path) -> dict[str, Any]:
    """Return a file's parts by name, each in a form that compares bit for bit."""
    if path.suffix == ".npz":
        with np.load(path) as file:
            arrays = {name: file[name] for name in file if "seconds" not in name and name != "checksum"}
        for name, array in arrays.items():
            if name.endswith("history") and array.ndim == 2:
                array[:, SECONDS_IN_HISTORY] = 0
        header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
        return header | {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}
    text = path.read_text()
    if path.suffix == ".json":
        return without_times(json.loads(text))
    if path.suffix == ".jsonl":
        return {"lines": [without_times(json.loads(line)) for line in text.splitlines()]}
    if path.suffix == ".csv":
        return {"rows": without_times(list(csv.DictReader(io.StringIO(text))))}
    return {"text": text}


def compare(before: Path, after: Path) -> int:
    """Print each difference, and return how many files differ."""
    names = {path.relative_to(root) for root in (before, after) for path in root.rglob("*") if path.is_file()}
    differing = 0
    for name in sorted(names):
        old, new = (contents(root / name) if (root / name).exists() else {} for root in (before, after))
        if changed := [key for key in old | new if old.get(key) != new.get(key)]:
            differing += 1
            print(f"{name}: {', '.join(changed)}")
    refusals = sum(name.name == "refusal.txt" for name in names)
    runs = len({name.parts[0] for name in names}) - refusals
    print(f"{runs} runs and {refusals} refusals, in {len(names):,} files, of which {differing} differ.")
    return differing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("folders", nargs="+", type=Path)
    given = parser.parse_args()
    sys.exit(record(*given.folders) if given.action == "record" else bool(compare(*given.folders)))
