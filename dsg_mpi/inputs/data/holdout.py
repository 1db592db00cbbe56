"""Setting a share of the rows aside, to test on."""

from numbers import Real

import numpy as np

from dsg_mpi.core.arrays import Bools
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.dataset import Dataset, Part
from dsg_mpi.inputs.data.levels import select
from dsg_mpi.inputs.data.shard import DataOptions

_STREAM = 0x7E57  # This makes the draw independent of the one that splits rows among the nodes.


def held_share(options: DataOptions) -> float | None:
    """Return the share of rows to hold out, or None if --test does not give a share."""
    if not isinstance(options.test, Real):
        return None
    if not 0 < float(options.test) < 1:
        raise InputError(f"--test is {options.test}. Give a share between 0 and 1, such as 0.2, or a file.")
    return float(options.test)


def held_rows(labelled: Bools, options: DataOptions) -> Bools:
    """Return a mask of the labelled rows to hold out, which always leaves one to train on.

    The choice depends only on the seed and on the number of labelled rows.
    """
    held = np.zeros(len(labelled), bool)
    if share := held_share(options):
        rows = np.random.default_rng([options.seed, _STREAM]).permutation(np.flatnonzero(labelled))
        held[rows[: min(round(share * len(rows)), len(rows) - 1)]] = True
    return held


def hold_out(data: Dataset, part: Part, options: DataOptions) -> None:
    """Move the held-out share of a part's rows to `data.held`. Tables do this earlier, before they are encoded."""
    held = held_rows(np.ones(part.features.shape[0], bool), options)
    if held_share(options):
        data.held.append(Part(part.path, part.features[held], select(part.labels, held)))
        part.features, part.labels = part.features[~held], select(part.labels, ~held)
