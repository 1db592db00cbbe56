"""No lost work: kills, signals, torn shards and full disks, each followed by a resume."""

import json
import os
import random
import shutil
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from cases import P
from launching import (
    DSG,
    ROOT,
    assert_refused,
    dsg,
    finish,
    history,
    iterates,
    run,
    skip_without,
    started,
    tree,
    wait_until,
)
from oracles import assert_close
from resuming import assert_same_run, resume

import dsg_mpi
from dsg_mpi.results.model import read_results

pytestmark = pytest.mark.slow

COSTS = ROOT / "tests/programs/costs.py"
STORED = ROOT / "tests/stored/format-1"
# Far from converged at the end, and chaotic, so that any slip in a resume shows in the last iterate.
SLOW = ["-n", 3, "--graph", "path", "--damping", 0.01, "--tol", 0]


def newest(out):
    return max((path.parts[-3:-1] for path in out.glob("checkpoints/*/*/node-00000.npz")), default=None)


def assert_all_gone(processes):
    deadline = time.monotonic() + 30
    for process in processes:
        try:
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline, f"{process} was left behind"
                time.sleep(0.02)
        except psutil.NoSuchProcess:
            pass


def ranks_of(process):
    return [member for member in tree(process)[1:] if "PMI_RANK" in member.environ()]


def test_twenty_kills_at_random_moments_end_in_the_unbroken_runs_bits(tmp_path):
    """The slow nodes pace the run, so that it cannot finish before the last kill."""
    faults = ["--link-failure", 0.2, "--burst", 3, "--compress", "quantize:8", "--slow", 2]
    flags = [*SLOW, *faults, "--method", "auto,dsg", "--iterations", 700, "--checkpoint-every", 7]
    run(tmp_path / "whole", *flags)
    out, rng = tmp_path / "broken", random.Random(0)
    for kill in range(20):
        before = newest(out)
        with started([DSG, "resume", out] if kill else [DSG, "run", *flags, "--out", out]) as process:
            wait_until(lambda: newest(out) not in (before, None), process)  # noqa: B023
            time.sleep(rng.uniform(0, 0.12))
            everyone = tree(process)
            for victim in rng.choice([[rng.choice(ranks_of(process))], everyone[:1], everyone[:2]]):
                victim.kill()
            assert finish(process, 60).returncode in (1, -signal.SIGKILL)
            assert_all_gone(everyone)
    resume(out)
    assert_same_run(tmp_path / "whole", out)


@pytest.mark.parametrize(
    ("number", "whom", "engine"),
    [
        (signal.SIGINT, "command", "mpi"),
        (signal.SIGTERM, "command", "mpi"),
        (signal.SIGUSR1, "one rank", "mpi"),
        (signal.SIGINT, "command", "local"),
    ],
)
def test_a_signal_stops_all_nodes_on_one_round_and_loses_nothing(tmp_path, number, whom, engine):
    flags, out = [*SLOW, "--method", "dsg,tracking", "--engine", engine], tmp_path / "out"
    command = [DSG, "run", *flags, "--iterations", 10**9, "--checkpoint-seconds", 0.05, "--out", out, "--json"]
    with started(command) as process:
        wait_until(lambda: any(out.glob("checkpoints/dsg/*/*.npz")), process)
        everyone = tree(process)
        (process if whom == "command" else ranks_of(process)[-1]).send_signal(number)
        done = finish(process, 60)
    assert done.returncode == 128 + number, done.stderr
    assert_all_gone(everyone)
    (result,) = json.loads(done.stdout)["runs"]
    assert result["status"] == "interrupted"
    assert len(list(out.glob(f"checkpoints/dsg/{result['iterations']:09}/*"))) == (3 if engine == "mpi" else 1)
    assert "dsg-mpi resume" in done.stderr

    resume(out, "--iterations", result["iterations"] + 30)
    run(tmp_path / "whole", *flags, "--iterations", result["iterations"] + 30)
    assert_same_run(tmp_path / "whole", out)


@pytest.mark.parametrize(
    "flags",
    [
        "--method dsg,auto,dsg-balanced,opapc,admm,centralized,dgd-diminishing --target-error 1e-3",
        "--method dsg,auto,nids --tol 1e-5 --checkpoint-seconds 0.001",
        "--method robust-tracking --packet-loss 0.3 --compress top-k:5 --sleep 0.1 --sleep-length 4",
        "--method atc-tracking,auto --engine local --link-failure 0.3 --burst 5 --compress float32",
    ],
)
def test_an_extended_run_stops_where_the_unbroken_one_does(tmp_path, flags):
    flags = ["-n", 3, *flags.split()]
    status = 3 if "dgd" in flags[3] else 0
    run(tmp_path / "whole", *flags, "--iterations", 1000, status=status)
    run(tmp_path / "out", *flags, "--iterations", 27, status=3)
    resume(tmp_path / "out", "--iterations", 1000, status=status)
    assert_same_run(tmp_path / "whole", tmp_path / "out")
    resume(tmp_path / "out", status=status)
    assert_same_run(tmp_path / "whole", tmp_path / "out")


def test_a_converged_run_extends_to_a_tighter_goal(tmp_path):
    run(tmp_path, "-n", 3, "--tol", 1e-3)
    assert resume(tmp_path, "--tol", 1e-10)["runs"][0]["relative_error"] < 1e-10
    (result,) = resume(tmp_path, "--target-error", 1e-5)["runs"]
    assert result["iterations_to_target"] == np.argmax(history(tmp_path, "dsg")["relative_error"] <= 1e-5)


def test_an_asynchronous_run_resumes_to_the_optimum(tmp_path):
    run(tmp_path, "-n", 3, "--method", "robust-tracking", "--asynchronous", "--iterations", 13, status=3)
    assert resume(tmp_path, "--iterations", 100_000)["runs"][0]["relative_error"] < 1e-6


@pytest.mark.parametrize("damage", ["missing", "torn", "flipped", "swapped"])
def test_a_damaged_shard_falls_back_to_the_last_complete_checkpoint(tmp_path, damage):
    run(tmp_path / "whole", *SLOW, "--iterations", 100)
    run(tmp_path / "out", *SLOW, "--iterations", 80, "--checkpoint-every", 20)
    assert [path.name for path in sorted(tmp_path.glob("out/checkpoints/dsg/*"))] == [
        "000000040",
        "000000060",
        "000000080",
    ]
    shard = tmp_path / "out/checkpoints/dsg/000000080/node-00001.npz"
    data = shard.read_bytes()
    at = data.index(iterates(tmp_path / "out")["dsg"][1].tobytes())
    older = (shard.parents[1] / "000000060" / shard.name).read_bytes()
    shard.write_bytes(
        {"flipped": data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], "swapped": older}.get(damage, data[:900])
    )
    if damage == "missing":
        shard.unlink()
    assert "dsg resumes from iteration 60." in resume(tmp_path / "out", "--iterations", 100)["notes"]
    assert_same_run(tmp_path / "whole", tmp_path / "out")


@pytest.mark.parametrize("change", ["costs.npz", "graph", "--step"])
def test_changed_input_is_refused_and_nothing_is_lost(tmp_path, change):
    out = tmp_path / "out"
    run(out, *P.flags(tmp_path), "--iterations", 10, "--tol", 0, "--engine", "local")
    if change == "costs.npz":
        np.savez(tmp_path / change, A=P.A, b=np.nextafter(P.b, 0))
    elif change == "graph":
        (tmp_path / "graph.edges").write_text("0 1\n1 2\n2 3\n3 4\n")
    else:
        (out / "experiment.toml").write_text("step = 0.001\n" + (out / "experiment.toml").read_text())
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    assert_refused(dsg("resume", out, "--iterations", 20), change, "has changed")
    assert before == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_changed_data_behind_a_users_cost_is_refused(tmp_path):
    run(tmp_path, "-n", 2, "--problem", f"{COSTS}:Shifted", env=os.environ | {"SHIFT": "1"})
    assert_refused(dsg("resume", tmp_path, env=os.environ | {"SHIFT": "1.000001"}), "the data or the cost has changed")


def test_a_full_disk_gives_a_clear_error_and_spares_the_last_checkpoint(tmp_path):
    skip_without("mount", "umount")
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "none", disk], capture_output=True, timeout=30
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        run(disk / "out", *SLOW, "--iterations", 20, "--checkpoint-every", 10)
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(2**20))
        done = dsg("resume", disk / "out", "--iterations", 40)
        assert done.returncode == 1
        assert done.stderr.count("the disk is full") == 1
        (disk / "filler").unlink()
        assert "dsg resumes from iteration 20." in resume(disk / "out", "--iterations", 40)["notes"]
        run(tmp_path / "whole", *SLOW, "--iterations", 40)
        assert_same_run(tmp_path / "whole", disk / "out")
    finally:
        subprocess.run(["umount", disk], check=True, timeout=30)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with started([DSG, "run", *SLOW, "--iterations", 10**9, "--engine", "local", "--out", tmp_path]) as process:
        wait_until((tmp_path / "experiment.toml").exists, process)
        assert_refused(dsg("resume", tmp_path), "another run is writing")


@pytest.mark.parametrize("name", ["clean", "impaired"])
def test_format_1_still_opens_and_resumes(tmp_path, name):
    """The folders in tests/stored are never written again: they stand for what users have kept."""
    out = shutil.copytree(STORED / name, tmp_path / "out")
    stored = read_results(out)
    for result, listed in zip(stored.runs, json.loads((out / "summary.json").read_text())["runs"], strict=True):
        assert result.history["relative_error"][-1] == pytest.approx(listed["relative_error"])
        assert result.iterates.mean(axis=0) == pytest.approx(listed["solution"])
    assert dsg("report", out).returncode == 0

    run(tmp_path / "whole", out / "experiment.toml", "--iterations", 14)
    notes = resume(out, "--iterations", 14)["notes"]
    for result in stored.runs:
        assert f"{result.method} resumes from iteration 10." in notes
        assert_close(iterates(out)[result.method], iterates(tmp_path / "whole")[result.method], 1e-9)


def test_an_interrupted_extension_keeps_the_results_of_later_methods(tmp_path):
    run(tmp_path, *SLOW, "--engine", "local", "--method", "tracking,nids", "--iterations", 20)
    before = iterates(tmp_path)["nids"]
    with started([DSG, "resume", tmp_path, "--iterations", 10**9, "--checkpoint-every", 100, "--no-plot"]) as process:
        wait_until(lambda: len(list(tmp_path.glob("checkpoints/tracking/*/*.npz"))) > 1, process)
        process.terminate()
        assert finish(process).returncode == 128 + signal.SIGTERM
    assert [result.status for result in read_results(tmp_path).runs] == ["interrupted", "max_iterations"]
    assert np.array_equal(iterates(tmp_path)["nids"], before)


@pytest.mark.parametrize(
    ("flags", "iterations", "phrase"), [(["--no-checkpoint"], 50, "no sound checkpoint"), ([], 5, "already run 20")]
)
def test_a_resume_that_would_spoil_the_results_is_refused(tmp_path, flags, iterations, phrase):
    run(tmp_path, *SLOW, "--iterations", 20, *flags)
    assert_refused(dsg("resume", tmp_path, "--iterations", iterations), phrase)


def test_incomplete_checkpoints_do_not_push_out_the_complete_one(tmp_path):
    run(tmp_path, *SLOW, "--iterations", 60, "--checkpoint-every", 20)
    for iteration in (40, 60):
        (tmp_path / f"checkpoints/dsg/{iteration:09}/node-00001.npz").unlink()
    resume(tmp_path, "--iterations", 90, "--checkpoint-every", 1000)
    assert len(list(tmp_path.glob("checkpoints/dsg/000000020/*"))) == 3


def test_giving_the_same_node_table_again_is_no_change(tmp_path):
    options = {"nodes": 3, "method": "nids", "tol": 0, "engine": "local", "progress": "off", "plot": False}
    options["node"] = [dsg_mpi.NodeFault(name=1, sleep=0.3)]
    dsg_mpi.run(**options, iterations=10, out=tmp_path)
    (resumed,) = dsg_mpi.run(**options, iterations=20, out=tmp_path, resume=True).runs
    assert resumed.iterates.tobytes() == dsg_mpi.run(**options, iterations=20).runs[0].iterates.tobytes()
    with pytest.raises(dsg_mpi.InputError, match="has changed"):
        dsg_mpi.run(**options | {"node": [dsg_mpi.NodeFault(name=1, sleep=0.2)]}, out=tmp_path, resume=True)
