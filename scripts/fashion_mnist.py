"""Train a 784-100-10 network on Fashion-MNIST with each method, and print the table of docs/training.md."""

import argparse
import statistics
from collections import defaultdict
from pathlib import Path

import dsg_mpi
from dsg_mpi.results.tables import byte_size

METHODS = "centralized-sgd,momentum-tracking,qg-dsgd,dsgd,tracking,gt-saga"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="with the four IDX files, as in Debian's dataset-fashion-mnist")
parser.add_argument("--methods", default=METHODS, help="each runs with its default step, on a cosine")
parser.add_argument("--seeds", default="0,1,2")
parser.add_argument("--engine", default="local", choices=("local", "mpi"))
arguments = parser.parse_args()

runs = defaultdict(list)
for seed in map(int, arguments.seeds.split(",")):
    results = dsg_mpi.run(
        problem="softmax",
        data=arguments.folder / "train-images-idx3-ubyte.gz",
        test=arguments.folder / "t10k-images-idx3-ubyte.gz",
        model=f"{Path(__file__).parents[1] / 'examples/networks.py'}:dense",
        nodes=8,
        graph="ring",
        split="dirichlet",
        dirichlet_alpha=0.1,
        epochs=5,
        method=[f"{name}@schedule=cosine" for name in arguments.methods.split(",")],
        seed=seed,
        engine=arguments.engine,
        observer=False,
        progress="off",
    )
    for name, run in results.items():
        runs[name.removesuffix("@schedule=cosine")].append(run)

print("| method | test accuracy | by seed | training loss | rounds | sent |\n|---|---|---|---|---|---|")
for name, own in runs.items():
    if any(run.status == "diverged" for run in own):
        print(f"| `{name}` | diverged | | | | |")
        continue
    figures = [(run.test["accuracy"], run.objective, run.rounds, run.traffic.bytes) for run in own]
    accuracy, loss, rounds, sent = map(statistics.fmean, zip(*figures, strict=True))
    each = ", ".join(f"{100 * run.test['accuracy']:.2f}" for run in own)
    print(f"| `{name}` | {accuracy:.2%} | {each} | {loss:.3f} | {rounds:,.0f} | {byte_size(sent)} |")
