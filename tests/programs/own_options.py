"""Each rank calls `solve` with options of its own. Rank 0 prints what came of each call, as JSON."""

import json
import warnings

import numpy as np

import dsg_mpi

comm = dsg_mpi.world()
rank, own = comm.rank, np.full(2, 10.0 * (comm.rank + 1))
cost = dsg_mpi.paper_cost(rank, dimension=2)
ONE_ROUND = {"weights": np.eye(3) * 0.7 + 0.1, "method": "tracking@step=1e-14", "iterations": 1, "tol": 0}
CALLS = {
    "own starts": {"start": own},
    "rank 0's start": {"start": None if rank else own},
    "one matrix": {"start": np.arange(6.0).reshape(3, 2)},
    "one start lacking": {"start": None if rank == 1 else own},
    "unequal starts": {"start": np.ones(2 + rank)},
    "own seeds": {"seed": max(rank, 1)},
}
outcomes = {}
for name, options in CALLS.items():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = dsg_mpi.solve(cost, "complete", comm=comm, **ONE_ROUND, **options)
            outcomes[name] = {"x": rank or result.iterates.tolist(), "warnings": [str(w.message) for w in caught]}
        except dsg_mpi.InputError as error:
            outcomes[name] = {"error": str(error)}
if rank == 0:
    print(json.dumps(outcomes))
