"""Costs from the user's data. Each node reads a file of its own, or rank 0 reads all the data and scatters it."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_DIMENSION
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import Objects, is_object, look_up
from dsg_mpi.core.usercode import load_object, source_file
from dsg_mpi.core.view import Site, View
from dsg_mpi.inputs.data.allreduce import Allreduce, Summaries, single_process
from dsg_mpi.inputs.data.shard import DataOptions, Loaded, Schema, Shard, Source, Task
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import make_loss
from dsg_mpi.problems.costs.quadratic import Quadratic
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.loading.given import GivenCosts

LISTED_NODES = 50  # The notes say which data each node got, for at most so many nodes.


def data_problem(group: Group, experiment: Experiment, objects: Objects, view: View, notices: Notices) -> GivenCosts:
    """Return the costs that --data gives this process's nodes. Every process must call it."""
    options = experiment.problem
    if _reads_own_files(view):
        paths = [Path(site.source) for site in view.sites]
    else:
        paths = [options.data_file(0)] if group.rank == 0 and not options.data_in_memory else []
    if options.problem == "quadratic":
        given = _quadratics(group, view, paths, notices)
        _note_sites(group, experiment, view, notices)
    else:
        given = _fitted_models(group, experiment, objects, view, paths, notices)
    if "{rank}" in (options.data or "") and (unread := options.data_file(view.size)).exists():
        notices.warn(f"{unread} and any later files are not read, as there are {view.size} nodes.")
    return given


def _reads_own_files(view: View) -> bool:
    """Return what rank 0 decided. The options cannot tell, as another host may not have the files of a pattern."""
    return bool(view.sites) and view.sites[0].position is None


def _quadratics(group: Group, view: View, paths: list[Path], notices: Notices) -> GivenCosts:
    notes: list[str] = []
    own_files = _reads_own_files(view)

    def read() -> list[LocalCost]:
        from dsg_mpi.inputs.data.quadratics import read_quadratics
        from dsg_mpi.problems.costs.regularizers import Box, Polyhedron

        costs: list[LocalCost] = []
        for path in paths:
            constraints: list[tuple[Any, ...]] = []
            matrices, centres = read_quadratics(path, single=own_files, notes=notes, constraints=constraints)
            for A, b, (lower, upper, G, h) in zip(matrices, centres, constraints, strict=True):
                costs.append(Quadratic(A.copy(), b))
                box = () if lower is None and upper is None else (Box(lower, upper),)
                costs[-1].parts = box if G is None else (*box, Polyhedron(G, h))
        if not own_files and len(costs) != view.size:
            raise InputError(
                f"{paths[0]} holds costs for {len(costs)} nodes, but the network has {view.size}. "
                f"Run {len(costs)} nodes."
            )
        return costs

    costs = group.each(read) if own_files else group.scatter(read)
    for note in Summaries(group.allreduce, view.nodes.start, apart=own_files).notes([notes], list):
        notices.note(note)
    return GivenCosts(costs, paths)


def _fitted_models(
    group: Group, experiment: Experiment, objects: Objects, view: View, paths: list[Path], notices: Notices
) -> GivenCosts:
    options, seed = experiment.problem, experiment.run.seed
    loss = make_loss(options.problem, options.huber_delta)
    loaded: list[Loaded] = []
    maker = group.each(lambda: _load_model(options.model or "", objects)) if options.model else None

    def read(sources: list[Source], allreduce: Allreduce = single_process) -> list[Shard]:
        from dsg_mpi.inputs.data.load import load

        test = options.test if not isinstance(options.test, str) else _source(options.test, objects, group)
        shared = {name: getattr(options, name) for name in DataOptions.__dataclass_fields__ if hasattr(options, name)}
        reading = DataOptions(loss.task, **shared)
        reading = replace(reading, seed=seed, test=test, reference_levels=options.uses_reference_levels)
        found = load(sources, reading, allreduce, view.nodes.start)
        loaded.append(found._replace(shards=[]))  # Rank 0 must not go on holding all rows.
        return found.shards

    def read_and_split() -> Iterator[Shard]:
        from dsg_mpi.inputs.data.split import split

        (whole,) = read(paths or [look_up(options.data, objects)])
        return split(whole, view.size, options.split, seed=seed, alpha=options.dirichlet_alpha)

    def read_sites(positions: Ints) -> list[Shard]:
        from dsg_mpi.inputs.data.sites import find_sites

        sites = find_sites(options, look_up(options.data, objects))
        if sites is None or positions.max() >= len(sites.sources):
            raise InputError(f"{options.data} changed while it was read. Wait until it is written in full.")
        return read([sites.sources[position] for position in positions])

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
        for warning in loaded[0].warnings:
            notices.warn(warning)
        return schema.rows, schema.width, outputs

    if _reads_own_files(view):
        shards = read(list(paths), group.allreduce)
    elif view.sites:
        positions = group.gather(np.array([site.position for site in view.sites]))
        shards = group.scatter(partial(read_sites, positions))
    else:
        shards = group.scatter(read_and_split)
    rows, width, outputs = group.broadcast(shape)
    _note_sites(group, experiment, view, notices, shards, loss.task, loaded[0].schema if group.rank == 0 else None)
    test = HeldOut(loaded[0].test if loaded else None, loss.task)
    if _reads_own_files(view) and loaded[0].held_out:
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


def _note_sites(
    group: Group,
    experiment: Experiment,
    view: View,
    notices: Notices,
    shards: Sequence[Shard] = (),
    task: Task = "regression",
    schema: Schema | None = None,
) -> None:
    """Note which data each node got, with its counts of rows and of each class. Only rank 0 needs the `schema`."""
    if not view.sites:
        return
    if experiment.run.private:
        notices.note("each node read its own file; under --private, only totals over all nodes are shown")
        return

    def counts(index: int) -> list[int]:
        if not shards:
            return []
        targets = shards[index].targets
        if task == "regression":
            return [len(targets)]
        return np.bincount(targets > 0 if task == "binary" else targets.astype(np.int64)).tolist()

    def own() -> dict[int, tuple[Site, list[int]]]:
        listed_nodes = range(view.nodes.start, min(view.nodes.stop, LISTED_NODES))
        return {node: (view.sites[index], counts(index)) for index, node in enumerate(listed_nodes)}

    for _, (site, found) in sorted(group.allreduce(own, operator.or_).items()):
        note = f"node {quoted(site.label)} has {site.source}"
        if found:
            note += f": {counted(sum(found), 'row')}"
        if schema and schema.classes:
            by_class = zip_longest(schema.classes, found, fillvalue=0)
            note += f", of the classes {listed(f'{quoted(str(name))} ({count:,})' for name, count in by_class)}"
        notices.note(note)
    if view.size > LISTED_NODES:
        notices.note(f"the data of {counted(view.size - LISTED_NODES, 'more node')} is not listed")


def _source(name: str, objects: Objects, group: Group) -> Source | None:
    """Return the source of the test rows on rank 0, which alone reads them, and None on other ranks."""
    if group.rank:
        return None
    return look_up(name, objects) if is_object(name) else Path(name)


def _load_model(name: str, objects: Objects) -> Any:
    import dsg_mpi.problems.models  # noqa: F401 (If PyTorch is missing, this says so better than the user's file would.)

    return load_object(name, objects)
