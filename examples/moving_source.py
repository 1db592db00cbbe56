"""Follow a moving source from noisy ranges, in your own mpi4py loop, and draw the track.

Run it with: mpiexec -n 6 python examples/moving_source.py
"""

import networkx as nx
import numpy as np

import dsg_mpi

SAMPLES, ITERATIONS, NOISE = 120, 20, 0.05

comm = dsg_mpi.world()
angles = 2 * np.pi * np.arange(comm.size) / comm.size
sensors = 10 * np.column_stack([np.cos(angles), np.sin(angles)])
times = np.linspace(0, 1.9 * np.pi, SAMPLES)
source = np.column_stack([6 * np.cos(times), 3 * np.sin(2 * times)])
position, rng = sensors[comm.rank], np.random.default_rng(comm.rank)


def measure(t: int) -> dsg_mpi.Cost:
    """Read this sensor's range, and return half the squared misfit of a position x to it."""
    reading = np.linalg.norm(source[t] - position) + rng.normal(scale=NOISE)

    def misfit(x: np.ndarray) -> tuple[float, np.ndarray]:
        distance = np.linalg.norm(x - position)
        return (distance - reading) ** 2 / 2, (1 - reading / distance) * (x - position)

    return dsg_mpi.function_cost(misfit, 2, jac=True)


track = []
with dsg_mpi.Solver(measure(0), nx.cycle_graph(comm.size), comm=comm, non_convex=True) as solver:
    for t in range(SAMPLES):
        if t:
            solver.update(measure(t))
        solver.step(ITERATIONS)
        track.append(solver.x)  # This is the sensor's own estimate, on which it could act now.

tracks = comm.gather(track)
if comm.rank == 0:
    from matplotlib.figure import Figure

    errors = np.linalg.norm(np.array(tracks) - source, axis=2)
    print(f"mean distance from the source: {errors.mean():.3f}, with noise of {NOISE} in each range")
    figure = Figure(figsize=(5.5, 5.2), layout="constrained")
    ax = figure.add_subplot(aspect="equal", xlabel="east", ylabel="north")
    ax.plot(*sensors[[*range(comm.size), 0]].T, "^:", color="gray", label="sensors and links")
    ax.plot(*source.T, color="black", linewidth=1, label="source")
    ax.plot(*np.transpose(track), ".", color="tab:orange", label="sensor 0's estimates")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("track.png", dpi=120)
