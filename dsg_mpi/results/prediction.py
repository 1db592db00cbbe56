"""Apply a fitted model to new rows."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, warn_user
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.problem import PROBLEMS, ProblemOptions
from dsg_mpi.core.options.references import is_code, is_object
from dsg_mpi.core.options.types import ReadingOptions
from dsg_mpi.core.usercode import load_object
from dsg_mpi.inputs.data.encode import encode, predictions
from dsg_mpi.inputs.data.shard import DataOptions, Schema, Source
from dsg_mpi.problems.held_out import linear_scores
from dsg_mpi.results.records import RunRecord

NO_ENCODING = (
    "these results come from a release that did not store how the data was encoded, so they cannot predict. "
    "Their coefficients are in coefficients.csv, and `dsg-mpi resume` on their folder adds what is lacking."
)


def require_model(model: Schema | None, about: Mapping[str, Any]) -> Schema:
    """Return the data's encoding, or raise an error that says why these results have none."""
    if model:
        return model
    if about["experiment"]["problem"] in PROBLEMS[1:]:
        raise InputError(NO_ENCODING)
    raise InputError("this run fitted no model to data, so it has no coefficients or predictions. Use `solution`.")


def predict(
    model: Schema, result: RunRecord, rows: Source, reading: Mapping[str, Any], maker: Any, *, seed: int
) -> np.ndarray[Any, Any]:
    """Return a prediction for each row. `maker` builds the PyTorch model, and is None for a linear one."""
    if result.status == "diverged":
        raise InputError(f"{result.method} diverged, so it has no model to predict with. Choose another method.")
    require_known_keys(reading, ReadingOptions.__annotations__, "predict")
    checked = ProblemOptions(**reading)
    options = DataOptions(model.task, **{name: getattr(checked, name) for name in reading})
    if maker is not None and result.module_state is None:
        raise InputError("this run fitted a linear model, and needs no PyTorch model to predict. Leave that out.")
    scores = linear_scores if maker is None else _trained_scores(model, result, maker, seed)
    encoded = encode(model, Path(rows) if isinstance(rows, str) else rows, options)
    for note in [*_unfinished(result), *encoded.notes]:
        warn_user(note)
    return predictions(model, scores(encoded.features, result.solution))


def _unfinished(result: RunRecord) -> list[str]:
    """Return a warning, unless the run ended as planned. A run with batches is meant to end at its limit."""
    endings = {"stalled": "stalled short of a solution", "interrupted": "was interrupted"}
    if result.epochs is None:
        endings["max_iterations"] = "reached its limit on iterations before it had converged"
    if result.status not in endings:
        return []
    return [
        f"{result.method} {endings[result.status]}, so these predictions may be poor. {result.advice or ''}".strip()
    ]


def _trained_scores(schema: Schema, result: RunRecord, maker: Any, seed: int) -> Callable[[Any, Floats], Floats]:
    """Build the PyTorch model again with its trained weights, and return the function that scores rows with it."""
    from dsg_mpi.problems.models.building import build_module, module_scores
    from dsg_mpi.problems.models.flat import probes_differ

    if isinstance(maker, str):
        if is_object(maker):
            raise InputError(
                "the model was given as a Python object, which is not stored. Give it again, as `model=` "
                "or as --model FILE.py:NAME."
            )
        if not is_code(maker):
            raise InputError(f"--model must be FILE.py:NAME or MODULE:NAME, not {maker!r}.")
        try:
            maker = load_object(maker, {})
        except InputError as error:
            raise InputError(f"{error} To use a model that has moved, pass --model FILE.py:NAME.") from None
    module = build_module(maker, schema.width, len(schema.classes) if schema.task == "multiclass" else 1, seed)
    x = module.restart(result.module_state or {})
    # The weights as trained are more accurate than those with the labels' scaling folded in, and they gave the probe.
    has_other_parameters = result.scaling_folded and len(x) != len(result.solution)
    x = result.solution if result.scaling_folded else x
    if has_other_parameters or probes_differ(result.module_probe, module.probe(x)):
        raise InputError(
            "this module gives other outputs than the trained one did with the same weights. Either its code has "
            "changed, or it holds something random outside its `state_dict`. Give the model that was trained, or "
            "register such a tensor with `register_buffer` and train again."
        )
    module.label_scaling = result.label_scaling
    return lambda features, _: module_scores(module, features, x)
