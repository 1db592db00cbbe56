"""--audit on several hosts, and under a site's MPI."""

import json
import shlex
from pathlib import Path

import networkx as nx
import pytest
from auditing import PATH, PATH_LINKS, PROGRAMS, audited, check, skip_without_compiler
from cluster_tools import QUIET, across, lacking
from launching import DSG, assert_refused, execute

import dsg_mpi

pytestmark = pytest.mark.slow
SHUFFLED = [0, 3, 1, 4, 2, 5]  # a path on which rank order would put every link between two hosts


def test_ranks_are_traced_to_their_nodes_after_placement(hosts, tmp_path):
    skip_without_compiler()
    graph, shared = nx.path_graph(SHUFFLED), tmp_path / "a shared folder"
    shared.mkdir()
    nx.write_edgelist(graph, shared / "path.edges", data=False)
    command = [*hosts.prefix(0, shared), DSG, "run", "--audit", "--graph", "path.edges", *QUIET, "--overwrite"]
    command += ["--iterations", 20, "--tol", 0, "--out", "out", "--hostfile", hosts.hostfile(2)]
    command += [f"--launcher-args={shlex.join(hosts.launcher_args())}"]
    done = execute([*command, "--method", "tracking", "--json"])
    assert done.returncode == 0, done.stderr
    summary, results = json.loads(done.stdout), dsg_mpi.load(shared / "out")
    assert results.labels == list("012345") and summary["network"]["node_of_rank"] != list(range(6))
    check(summary, results.audit, set(graph.to_directed().edges))

    done = execute([*command, "--method", f"{PROGRAMS}/cheats.py:Whispers"])
    assert done.returncode == 3 and "node 0 sent 1.6 kB to node 5," in done.stdout, done.stdout + done.stderr
    assert {path.name for path in shared.iterdir()} == {"path.edges", "out"}


def test_it_works_under_debians_open_mpi(open_mpi, tmp_path):
    if not list(Path("/usr/lib").glob("*/openmpi/include/mpi.h")):
        lacking("libopenmpi-dev")
    summary, audit = audited(tmp_path, *PATH, "--launcher", open_mpi, "--method", "tracking")
    assert summary["mpi"].startswith("Open MPI")
    check(summary, audit, PATH_LINKS)


def test_hosts_that_share_no_folder_are_refused(hosts):
    skip_without_compiler()
    assert_refused(execute(across(hosts, None, "run", "-n", 3, "--audit")), "a folder that all of them share")
