"""Tell whether a checkpoint belongs to the problem that is about to be resumed."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.fields import flag
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, is_object, split_settings
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of, stacked_gradient
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.problems.costs.prox import Regularizer

# Options that shape the iterates other than through the costs and W, which are compared directly.
BINDING: tuple[str, ...] = ("nodes", "seed", "engine", "step", "safeguards", "lipschitz", "convexity", "graph_period")
BINDING += ("reference", "observer", "fuse", "optimum", "measure", "measure_every", "test", *Impairments.names())
BINDING += ("batch_size", "non_convex", "crash", "join")
MANY = 1000  # nodes, past which it pays to take their gradients together


def fingerprint(experiment: Experiment, instance: Instance, files: Sequence[Path]) -> dict[str, Any]:
    options, links = experiment.to_mapping(), instance.view.incoming
    network = 0
    for array in (links.own, links.far, links.weights):
        network = zlib.crc32(np.ascontiguousarray(array).data, network)
    # The gradient at one point stands for a cost that has no file, and for what a user's code reads.
    wave = np.cos(np.arange(instance.start.shape[1]))
    rows = _gradients_near_start(instance, 0.01 * (1 + wave))
    probe = np.array([np.sqrt(np.vecdot(rows, rows)), rows.mean(axis=1), rows @ wave / np.linalg.norm(wave)]).sum(
        axis=1
    )
    probe[1] += instance.coupling.checksum if instance.coupling else 0
    identity = {
        "options": {name: options.get(name) for name in BINDING},
        "network": network,
        "files": [[path.name, _digest(path)] for path in files],
        "probe": np.nan_to_num(probe).tolist(),
    }
    if instance.coupling:
        identity["participants"] = instance.coupling.checksum
    if instance.costs[0].module:
        identity["model"] = zlib.crc32(repr([cost.checksum() for cost in instance.costs]).encode())
    if terms := regularizers_of(instance.costs):
        # Points at every distance, so that a constraint which binds only far out counts too.
        points = [sign * size * (wave + 0.5) for size in (1e-3, 1.0, 1e3, 1e6) for sign in (1, -1)]
        rows = np.array([[_probe_term(regularizer, x, wave) for regularizer in terms] for x in points])
        identity["terms"] = np.nan_to_num(rows.sum(axis=1)).tolist()
    return identity


def _gradients_near_start(instance: Instance, offset: Floats) -> Floats:
    def gradient(cost: LocalCost, start: Floats) -> Floats:
        try:
            return cost.gradient(start + offset)
        except (ArithmeticError, ValueError):
            return cost.gradient(start)  # A user's cost need not be defined all round the start.

    costs = instance.costs
    if len(costs) > MANY and not any(isinstance(cost, UserCost) for cost in costs):
        return stacked_gradient(costs)(instance.start + offset)
    return np.array(list(map(gradient, costs, instance.start)))


def _probe_term(regularizer: "Regularizer", x: Floats, wave: Floats) -> Floats:
    near = regularizer.prox(x, 1.0)
    return np.array([np.linalg.norm(near) + np.linalg.norm(x - near), near.dot(wave), regularizer.violation(x)])


def _same_terms(stored: Any, present: Any) -> bool:
    if stored is None or present is None:
        return stored is present
    stored, present = np.array(stored), np.array(present)
    return bool((abs(stored - present) <= 1e-11 * abs(stored).max(axis=1, keepdims=True)).all())


def object_prints(experiment: Experiment, instance: Instance, objects: Objects) -> dict[str, Any]:
    """Of what else shapes the iterates or the history, and may have no file to compare."""
    methods = [objects[name] for name, _ in map(split_settings, experiment.run.method) if is_object(name)]
    code = []
    if things := [*methods, *filter(None, instance.own_measures.values())]:
        from dsg_mpi.runtime.checkpoints.code_digest import code_digest

        code = list(map(code_digest, things))
    given = instance.reference if experiment.problem.optimum else None
    test = instance.test.totals(np.cos(np.arange(instance.start.shape[1]))).tolist() if instance.test else []
    return {"code": code, "optimum": given and zlib.crc32(given.x.tobytes()), "test": test}


def _digest(path: Path) -> str:
    import hashlib  # It loads OpenSSL, which a rank with no file can do without.

    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    changes = [
        f"the option {flag(name)}" for name, value in stored["options"].items() if present["options"][name] != value
    ]
    digests = {digest for _, digest in present["files"]}
    changes += [f"the file {name}" for name, digest in stored["files"] if digest not in digests]
    if stored["network"] != present["network"]:
        changes.append("the graph or its weights")
    # Another processor may round differently.
    rounding = 1e-4 if "model" in stored else 1e-11
    same_costs = np.allclose(stored["probe"], present["probe"], rtol=0, atol=rounding * stored["probe"][0])
    if "participants" in present and "participants" not in stored:
        # Earlier releases probed another gradient. Its mean is at most its norm, which leaves the checksum to compare.
        same_costs = abs(stored["probe"][1] - present["participants"]) <= stored["probe"][0] + 0.5
    if not same_costs:
        has_data_file = any(not name.endswith(".py") for name, _ in stored["files"])
        changes.append("the data or the cost" + ", or how this release reads it," * has_data_file)
    if stored.get("model") != present.get("model"):
        changes.append("the model or its data")
    if not _same_terms(stored.get("terms"), present.get("terms")):
        changes.append("a penalty or a constraint")
    named = {"code": "the code or the settings of a method or a measure", "optimum": "the optimum that you gave"}
    changes += [what for key, what in named.items() if stored.get(key, present[key]) != present[key]]
    test = stored.get("test", present["test"])
    if len(test) != len(present["test"]) or not np.allclose(test, present["test"], rtol=rounding, atol=0):
        changes.append("the test data")
    return changes


def require_same(stored: dict[str, Any], present: dict[str, Any]) -> None:
    if changes := differences(stored, present):
        raise InputError(
            f"cannot resume: {changes[0]} has changed since the checkpoint was written. "
            "Restore it, or start a new run in another folder."
        )
    if stored.get("span") and present["span"] not in (0, stored["span"]):
        raise InputError(
            f"cannot resume: the step schedule spans {stored['span']:,} iterations, and over {present['span']:,} the "
            "steps already taken would have been others. Keep the run's length, or start a new run in another folder."
        )
