"""Methods against impairments, on eight real ranks."""

import json
import subprocess
import tempfile
from typing import Any

from benchmarks.harness import PRODUCT, TIMEOUT, Rows, mpiexec

METHODS = (
    "tracking",
    "dsg",
    "dsg-balanced",
    "auto",
    "extra",
    "nids",
    "push-pull",
    "robust-tracking",
    "robust-balanced",
)
DIRECTED = METHODS[-3:]
HEADER = ("flags", *(f"`{method}`" for method in METHODS))
LIMIT = 4000
CASES = (
    "",
    "--link-failure 0.3",
    "--link-failure 0.3 --burst 20",
    "--partition 20:200",
    "--sleep 0.2 --sleep-length 10",
    "--graph-sequence geometric,ring,star --graph-period 5",
    "--packet-loss 0.3",
    "--compress float32",
    "--compress quantize:4",
    "--compress top-k:3",
    "--compress top-k:1",
    "--compress quantize:8 --no-difference-coding",
    "--compress quantize:8 --packet-loss 0.3 --link-failure 0.1",
    "--graph exponential",
    "--graph directed-ring --packet-loss 0.3",
)


def cell(run: dict[str, Any] | None) -> str:
    if run is None:
        return "refused"
    if run["status"] == "converged":
        return f"{run['rounds_to_target']:,}"
    return "diverges" if run["status"] == "diverged" else f"*{run['relative_error']:.0e}*"


def impairments(repeats: int) -> Rows:
    """rounds to error 1e-6 under each impairment (seeded, so it runs once)"""
    for flags in CASES:
        methods = DIRECTED if flags.startswith("--graph ") else METHODS
        with tempfile.TemporaryDirectory() as out:
            command = [*mpiexec(8), *PRODUCT, *flags.split(), "--method", ",".join(methods), "--out", out, "--json"]
            command += ["--target-error", "1e-6", "--iterations", str(LIMIT), "--no-plot"]
            done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
        if done.returncode not in (0, 3):
            raise RuntimeError(done.stderr)
        runs = {run["method"]: run for run in json.loads(done.stdout)["runs"]}
        yield [f"`{flags}`" if flags else "none", *(cell(runs.get(method)) for method in METHODS)]


PARTS = (impairments,)
