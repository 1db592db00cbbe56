"""Three hosts that share a network, and no results folder."""

import json
import re
import shutil

import pytest
from cluster_tools import PACED, QUIET, across, assert_same_bits, command_line, eventually, make_hosts, paced
from launching import PYTHON, ROOT, assert_refused, execute, finish, run, started, wait_until

pytestmark = pytest.mark.slow

DATA = ROOT / "examples/data/breast_cancer.csv"
ITERATIONS = 60
FIT = ["--problem", "logistic", "--tol", "0", "--iterations", ITERATIONS]
DIMENSION = 31
# Two ranks per host: in rank order all six links cross, and at best three do.
RING = "0 2\n2 4\n4 1\n1 3\n3 5\n5 0\n"


def succeed(command):
    done = execute([*command, *QUIET, "--json"])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.fixture(scope="module")
def on_one_host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-host")
    (folder / "ring.edges").write_text(RING)
    run(folder / "out", *FIT, "--data", DATA, "--graph", folder / "ring.edges")
    return folder / "out"


def ring_job(hosts):
    """Its files are on the first host only."""
    shutil.copy(DATA, hosts.disk(0) / "data.csv")
    (hosts.disk(0) / "ring.edges").write_text(RING)
    return ["run", *FIT, "--data", "data.csv", "--graph", "ring.edges", "--out", "out"]


def test_three_hosts_give_the_bits_of_one(hosts, launcher, on_one_host):
    summary, log = succeed(across(hosts, launcher, *ring_job(hosts), slots=2))

    assert_same_bits(hosts.disk(0) / "out", on_one_host)
    assert summary["mpi"].startswith("Open MPI" if launcher else "MPICH")
    network = summary["network"]
    assert (network["hosts"], network["crossing_share"], network["crossing_share_in_rank_order"]) == (3, 0.5, 1.0)
    assert "50% of the links cross" in log
    # Each host has two links to the others, and each carries three vectors per iteration.
    payload = 2 * ITERATIONS * 3 * DIMENSION * 8
    assert all(hosts.bytes_sent(host) > payload for host in range(3))


def test_rank_order_crosses_more_and_changes_nothing(hosts, on_one_host):
    summary, _ = succeed(across(hosts, None, *ring_job(hosts), "--placement", "rank", slots=2))

    assert_same_bits(hosts.disk(0) / "out", on_one_host)
    assert summary["network"]["crossing_share"] == 1.0
    assert all(hosts.bytes_sent(host) > 4 * ITERATIONS * 3 * DIMENSION * 8 for host in range(3))


def test_each_host_keeps_its_own_data_and_checkpoints(hosts, tmp_path):
    header, *rows = DATA.read_text().splitlines(keepends=True)
    for node in range(6):
        for folder in (hosts.disk(node // 2), tmp_path):
            (folder / f"part-{node}.csv").write_text(header + "".join(rows[node::6]))
    for folder in (hosts.disk(0), tmp_path):
        (folder / "ring.edges").write_text(RING)
    job = [*FIT, "--data", "part-{rank}.csv", "--graph", "ring.edges"]
    run(tmp_path / "out", *job, cwd=tmp_path)

    summary, _ = succeed(across(hosts, None, "run", *job, "--iterations", 20, "--out", "out", slots=2))
    assert summary["network"]["node_of_rank"] == list(range(6))
    for host in range(3):
        shards = {path.name for path in hosts.disk(host).glob("out/checkpoints/*/*/*")}
        assert shards == {f"node-{node:05}.npz" for node in (2 * host, 2 * host + 1)}

    _, log = succeed(across(hosts, None, "resume", "out", "--iterations", ITERATIONS, slots=2))
    assert "resumes from iteration 20" in log
    assert_same_bits(hosts.disk(0) / "out", tmp_path / "out")


def test_moved_nodes_find_their_checkpoints(hosts, on_one_host):
    summary, _ = succeed(across(hosts, None, *ring_job(hosts), "--iterations", 20, slots=2))
    assert summary["network"]["node_of_rank"] != list(range(6))

    _, log = succeed(across(hosts, None, "resume", "out", "--iterations", ITERATIONS, slots=2))
    assert "resumes from iteration 20" in log
    assert_same_bits(hosts.disk(0) / "out", on_one_host)


def test_a_file_missing_on_one_host_is_bad_input(hosts, launcher):
    for host in (0, 1):
        shutil.copy(DATA, hosts.disk(host) / f"part-{host}.csv")
    job = across(hosts, launcher, "run", "-n", 3, *FIT, "--data", "part-{rank}.csv")
    assert_refused(execute(job), "part-2.csv")


def test_a_cut_off_host_is_named_and_the_job_ends(hosts, launcher, tmp_path):
    command = across(hosts, launcher, "run", *PACED, "-n", 3, "--timeout", 4, "--checkpoint-every", 16, *QUIET)
    with started(command, env=paced(tmp_path)) as job:
        wait_until(lambda: any(hosts.disk(2).rglob("node-*.npz")), job)
        hosts.cut_off(2)
        done = finish(job, timeout=60)

    assert done.returncode == 1
    assert set(re.findall(r"time-out: (.*) went silent", done.stderr)) == {"neighbour 2"}, done.stderr
    eventually(lambda: not hosts.processes(0) and not hosts.processes(1))
    eventually(lambda: not any("dsg_mpi" in command_line(pid) for pid in hosts.processes(2)))


def test_doctor_visits_every_host(hosts):
    small = execute([*hosts.prefix(2), "mount", "-o", "remount,size=64m", "/dev/shm"])
    assert small.returncode == 0, small.stderr
    done = execute(across(hosts, None, "doctor", "--json", slots=8))

    assert done.returncode == 0, done.stdout
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert "3 ranks on 3 hosts" in checks["exchange"]["detail"]
    assert checks["shared memory"]["status"] == "warning"
    assert checks["shared memory"]["detail"].startswith("host2")
    assert "--shm-size" in checks["shared memory"]["cure"]


def test_doctor_gives_up_on_a_host_it_cannot_reach(hosts):
    hosts.cut_off(1)
    done = execute(across(hosts, None, "doctor", "--timeout", 2))

    assert done.returncode == 1
    assert "Broken: exchange." in done.stdout
    eventually(lambda: not hosts.processes(0))


def test_doctor_notices_a_working_folder_that_other_hosts_lack(hosts):
    (hosts.disk(0) / "only-here").mkdir()
    done = execute(across(hosts, None, "doctor", subfolder="only-here"))
    assert done.returncode == 1
    assert "Start from a folder that exists on every host" in done.stdout


def test_any_script_runs_across_the_hosts_and_nothing_outlives_them(launcher):
    script = (
        "import dsg_mpi, socket; comm = dsg_mpi.world(); comm.bcast(bytes(10**6)); "
        "names = comm.gather(socket.gethostname()); comm.rank or print(*names)"
    )
    with make_hosts(2) as hosts:
        done = execute([*hosts.mpiexec(2, launcher), PYTHON, "-c", script])
        assert done.stdout.split() == hosts.names, done.stderr
        assert hosts.bytes_received(1) > 10**6 > hosts.bytes_sent(1)
        execute([*hosts.prefix(1), "sh", "-c", "sleep 600 >/dev/null 2>&1 &"])
        (stray,) = hosts.processes(1)
    eventually(lambda: not command_line(stray))
    assert not hosts.local_folder.exists()
