"""Learn which hosts the ranks are on, and place the nodes on them."""

from typing import Any

import numpy as np

from dsg_mpi.experiment.model import Experiment, is_code
from dsg_mpi.runtime.group import Group


def place_nodes(group: Group, experiment: Experiment, topology: Any) -> dict[str, Any]:
    """On several hosts, renumber the ranks so that few links cross. Return the facts, on rank 0."""
    names = group.gather(np.frombuffer(group.host.encode()[:256].ljust(256), dtype=np.uint8)[None])
    facts: dict[str, Any] = {"hosts": 1, "crossing_share": 0.0}
    # A node that reads its own files must stay on the host where its rank was put.
    reads_own_files = experiment.problem.file_per_node or is_code(experiment.problem.problem)
    by_graph = experiment.run.placement == "graph" or (experiment.run.placement == "auto" and not reads_own_files)

    def choose() -> list[int] | None:
        index: dict[bytes, int] = {}
        hosts = np.array([index.setdefault(name.tobytes(), len(index)) for name in names])
        if len(index) == 1:
            return None
        from dsg_mpi.topology.placement import crossing_share, place

        nodes = place(topology.graph, hosts) if by_graph else np.arange(len(hosts))
        facts.update(
            hosts=len(index),
            crossing_share=crossing_share(topology.graph, hosts[np.argsort(nodes)]),
            crossing_share_in_rank_order=crossing_share(topology.graph, hosts),
            node_of_rank=nodes.tolist(),
        )
        return nodes.tolist()

    if nodes := group.from_root(choose):
        group.become(nodes[group.rank])
    return facts
