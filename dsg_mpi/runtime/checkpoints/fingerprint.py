"""Tell whether a checkpoint belongs to the problem that is about to be resumed."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.fields import flag
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, is_object, split_settings
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.setup.instance import Instance

# Options that shape the iterates other than through the costs and W, which are compared directly.
BINDING: tuple[str, ...] = ("nodes", "seed", "engine", "step", "safeguards", "lipschitz", "convexity", "graph_period")
BINDING += ("reference", "observer", "fuse", "optimum", "measure", "measure_every", "test", *Impairments.names())
BINDING += ("batch_size", "non_convex", "crash", "join", "change_every", "prediction")


def fingerprint(experiment: Experiment, instance: Instance, files: Sequence[Path]) -> dict[str, Any]:
    """Summarize the options, the network, the files and the costs. The keys are part of the format of checkpoints."""
    options, links = experiment.to_mapping(), instance.view.incoming
    network = 0
    for array in (links.own, links.far, links.weights):
        network = zlib.crc32(np.ascontiguousarray(array).data, network)
    return {
        "options": {name: options.get(name) for name in BINDING},
        "network": network,
        "files": [[path.name, _digest(path)] for path in files],
        **instance.problem.fingerprint(instance.start),
    }


def _same_regularizers(stored: Any, present: Any) -> bool:
    if stored is None or present is None:
        return stored is present
    stored, present = np.array(stored), np.array(present)
    return bool((abs(stored - present) <= 1e-11 * abs(stored).max(axis=1, keepdims=True)).all())


def object_prints(experiment: Experiment, instance: Instance, optimum: Optimum, objects: Objects) -> dict[str, Any]:
    """Summarize what else shapes the iterates or the history, and may have no file to compare."""
    methods = [objects[name] for name, _ in map(split_settings, experiment.run.method) if is_object(name)]
    code = []
    if things := [*methods, *filter(None, instance.own_measures.values())]:
        from dsg_mpi.runtime.checkpoints.code_digest import code_digest

        code = list(map(code_digest, things))
    given = optimum.reference if experiment.problem.optimum else None
    test = (
        instance.problem.test.totals(np.cos(np.arange(instance.start.shape[1]))).tolist()
        if instance.problem.test
        else []
    )
    return {"code": code, "optimum": given and zlib.crc32(given.x.tobytes()), "test": test}


def _digest(path: Path) -> str:
    import hashlib  # This loads OpenSSL, which a rank with no file can do without.

    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """Name, for the user, each thing in which two fingerprints differ."""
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
        changes.append("the data or the cost" + (", or how this release reads it," if has_data_file else ""))
    if stored.get("model") != present.get("model"):
        changes.append("the model or its data")
    if not _same_regularizers(stored.get("terms"), present.get("terms")):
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
