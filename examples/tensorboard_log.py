"""Log a run to TensorBoard with a callback. It needs `pip install torch tensorboard`.

Run it with: python examples/tensorboard_log.py, and watch it with: tensorboard --logdir runs
"""

from torch.utils.tensorboard import SummaryWriter

import dsg_mpi


def log(view) -> None:
    writer.add_scalar(f"disagreement/{view.method}", view.iterates.std(axis=0).max(), view.iteration)
    writer.add_histogram(f"steps/{view.method}", 1 / view.state.sigma, view.iteration)


with SummaryWriter("runs") as writer:
    dsg_mpi.run(nodes=4, graph="ring", method=["auto", "nids"], callback=log, callback_every=10)
