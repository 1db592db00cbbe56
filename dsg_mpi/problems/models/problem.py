"""Train a PyTorch module, whose parameters are x."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.models.nodes import (
    common_start,
    set_statistics,
    settled_state,
    trained_fields,
    with_own_statistics,
)
from dsg_mpi.problems.non_convex import NonConvexCompositeProblem, NonConvexProblem
from dsg_mpi.problems.sampled_gradients import SampledGradients

SHARP_CURVATURE = 8.0  # the curvature that default steps assume for a neural network's mean loss
FEWEST_SAMPLES = 4  # A run samples its measures at least about this many times.


class ModelProblem(NonConvexProblem):
    def default_start(self, options: RunOptions, notices: Notices) -> Floats:
        start = super().default_start(options, notices)
        start[:] = common_start(self.group, self.costs, self.view.nodes, options, notices)
        return start

    def require_changeable(self, what: str, *, predicts: bool = False) -> None:
        raise InputError(f"{what} cannot be used with a PyTorch model, whose costs share one module. Start a new run.")

    def fingerprint(self, start: Floats) -> dict[str, Any]:
        others = super().fingerprint(start)
        return others | {"model": zlib.crc32(repr([cost.checksum() for cost in self.costs]).encode())}

    def signature(self, start: Floats) -> list[float] | None:
        return [self.costs[0].checksum()]

    def usual_lipschitz(self, method: Any) -> float | None:
        if hasattr(method, "momentum"):  # Momentum stays stable far past a step of 1/L.
            return super().usual_lipschitz(method)
        return self.gradients.share_per_node(SHARP_CURVATURE)

    def measure_gap(self, count: int) -> int:
        if not isinstance(self.gradients, SampledGradients):
            return super().measure_gap(count)
        # Measuring a module takes about as long as an epoch of training it.
        gap = min(self.gradients.epoch, self.gradients.length / FEWEST_SAMPLES)
        return 2 ** round(math.log2(max(gap, 1)))

    def prepared(self, points: Floats) -> Iterator[slice]:
        # The statistics of batch norm depend on x, so a module is ready for only one point at a time.
        for k, x in enumerate(points):
            if np.isfinite(x).all():
                settled_state(self.group, self.costs, x)
            yield slice(k, k + 1)

    def _own_models(self, x: Floats) -> Floats:
        return with_own_statistics(self.costs, x)

    def _load_model(self, model: Floats) -> Floats:
        set_statistics(self.costs, model[self.dimension :])
        return model[: self.dimension]

    def _extras(self, solution: Floats) -> dict[str, Any]:
        return trained_fields(self.group, self.costs, solution)


class CompositeModelProblem(ModelProblem, NonConvexCompositeProblem):
    """A module with a penalty or a constraint on its parameters."""
