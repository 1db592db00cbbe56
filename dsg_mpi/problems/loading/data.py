"""Costs from the user's data. Rank 0 reads one source and scatters it, or each node reads a file of its own."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_DIMENSION
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.problem import ProblemOptions
from dsg_mpi.core.options.references import Objects, is_object, look_up
from dsg_mpi.core.usercode import load_object, source_file
from dsg_mpi.core.view import View
from dsg_mpi.inputs.data.allreduce import Allreduce, merge_notes, single_process
from dsg_mpi.inputs.data.shard import DataOptions, Loaded, Shard, Source
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import make_loss
from dsg_mpi.problems.costs.quadratic import Quadratic
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.loading.given import GivenCosts


def data_problem(group: Group, experiment: Experiment, objects: Objects, view: View, notices: Notices) -> GivenCosts:
    options = experiment.problem
    paths = [options.data_file(node) for node in view.nodes]
    if not options.file_per_node:
        reads_file = group.rank == 0 and not is_object(options.data)
        paths = paths[:1] if reads_file else []
    if options.problem == "quadratic":
        given = _quadratics(group, options, view, paths, notices)
    else:
        given = _fitted_models(group, experiment, objects, view, paths, notices)
    if options.file_per_node and (unread := options.data_file(view.size)).exists():
        notices.warn(f"{unread} and any later files are not read, as there are {view.size} nodes.")
    return given


def _quadratics(group: Group, options: ProblemOptions, view: View, paths: list[Path], notices: Notices) -> GivenCosts:
    notes: list[str] = []

    def read() -> list[LocalCost]:
        from dsg_mpi.inputs.data.quadratics import read_quadratics
        from dsg_mpi.problems.costs.regularizers import Box, Polyhedron

        costs: list[LocalCost] = []
        for path in paths:
            constraints: list[tuple[Any, ...]] = []
            matrices, centres = read_quadratics(
                path, single=options.file_per_node, notes=notes, constraints=constraints
            )
            for A, b, (lower, upper, G, h) in zip(matrices, centres, constraints, strict=True):
                costs.append(Quadratic(A.copy(), b))
                box = () if lower is None and upper is None else (Box(lower, upper),)
                costs[-1].parts = box if G is None else (*box, Polyhedron(G, h))
        if not options.file_per_node and len(costs) != view.size:
            raise InputError(
                f"{paths[0]} holds costs for {len(costs)} nodes, but the network has {view.size}. "
                f"Run {len(costs)} nodes."
            )
        return costs

    costs = group.each(read) if options.file_per_node else group.scatter(read)
    for note in group.allreduce(lambda: merge_notes([], notes), merge_notes):
        notices.note(note)
    return GivenCosts(costs, paths)


def _fitted_models(
    group: Group, experiment: Experiment, objects: Objects, view: View, paths: list[Path], notices: Notices
) -> GivenCosts:
    options, seed = experiment.problem, experiment.run.seed
    loss = make_loss(options.problem, options.huber_delta)
    loaded: list[Loaded] = []
    maker = group.each(lambda: _load_model(options.model or "", objects)) if options.model else None

    def read(allreduce: Allreduce = single_process) -> list[Shard]:
        from dsg_mpi.inputs.data.load import load

        test = options.test if not isinstance(options.test, str) else _source(options.test, objects, group)
        shared = {name: getattr(options, name) for name in DataOptions.__dataclass_fields__ if hasattr(options, name)}
        reading = replace(DataOptions(loss.task, **shared), seed=seed, test=test)
        found = load(paths or [look_up(options.data, objects)], reading, allreduce)
        loaded.append(found._replace(shards=[]))  # Rank 0 must not go on holding all rows.
        return found.shards

    def read_and_split() -> Iterator[Shard]:
        from dsg_mpi.inputs.data.split import split

        return split(read()[0], view.size, options.split, seed=seed, alpha=options.dirichlet_alpha)

    def shape() -> tuple[int, int, int]:
        schema = loaded[0].schema
        if options.free_intercept and not schema.intercept:
            raise InputError("--free-intercept needs an intercept, and this model has none. Add --intercept.")
        outputs = len(schema.classes) if loss.task == "multiclass" else 1
        if not options.model and outputs * schema.width > MAX_DIMENSION:
            raise InputError(
                f"{outputs:,} classes of {schema.width:,} features pass the limit of {MAX_DIMENSION:,} "
                "coefficients. Check --label, or use fewer features."
            )
        for note in schema.notes:
            notices.note(note)
        return schema.rows, schema.width, outputs

    shards = read(group.allreduce) if options.file_per_node else group.scatter(read_and_split)
    rows, width, outputs = group.broadcast(shape)
    test = HeldOut(loaded[0].test if loaded else None, loss.task)
    if options.file_per_node and loaded[0].held_out:
        test = test._replace(owners=np.repeat(view.nodes, loaded[0].held_out))
    if options.model:
        from dsg_mpi.problems.models.building import data_costs, module_scores

        counts = rows, width, outputs
        module, costs = data_costs(group, maker, shards, experiment, notices, shape=counts, nodes=view.size)
        test = test._replace(scores=partial(module_scores, module))
        paths = [*paths, *filter(None, [source_file(options.model)])]
        notices.note(f"Model: {costs[0].dimension:,} parameters, in float32.")
    else:
        model = partial(LinearModel, all_rows=rows, l2_share=options.l2 / view.size, outputs=outputs)
        costs = [model(shard.features, shard.targets, loss, free_intercept=options.free_intercept) for shard in shards]
    return GivenCosts(
        costs, paths, loaded[0].schema if group.rank == 0 else None, None if options.test is None else test
    )


def _source(name: str, objects: Objects, group: Group) -> Source | None:
    """Return the source of the test rows on rank 0, which alone reads them, and None on other ranks."""
    if group.rank:
        return None
    return look_up(name, objects) if is_object(name) else Path(name)


def _load_model(name: str, objects: Objects) -> Any:
    import dsg_mpi.problems.models  # noqa: F401 (If PyTorch is missing, this says so better than the user's file would.)

    return load_object(name, objects)
