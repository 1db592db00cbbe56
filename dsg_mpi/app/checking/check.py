"""Run all checks on one method."""

from collections.abc import Iterator
from typing import Unpack

from dsg_mpi.app.checking import structure
from dsg_mpi.app.checking.declarations import declarations
from dsg_mpi.app.checking.trials import Trials
from dsg_mpi.app.checking.verdict import Finding, Verdict
from dsg_mpi.app.jobs import keywords
from dsg_mpi.app.keywords import AnyMethod
from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.types import LaunchOptions
from dsg_mpi.launch.environment import detect_launch
from dsg_mpi.runtime.setup.plan import Choice, find_method


def check(method: AnyMethod, **launching: Unpack[LaunchOptions]) -> Verdict:
    """Try a method on a small problem, in this process and on five real ranks, as `dsg-mpi check` does."""
    require_known_keys(launching, LaunchOptions.__annotations__, "check")
    if detect_launch():
        raise InputError("`check` is one process, which starts its ranks itself. Run it without mpiexec.")
    experiment, objects = keywords.describe(None, {"method": method})
    if len(experiment.run.method) > 1:
        raise InputError("`check` takes one method. Give each in turn.")
    choice = find_method(experiment.run.method[0], objects)
    if "schedule" in choice.settings and choice.method.takes_schedule:
        raise InputError("`check` runs a method for many lengths, which a schedule would not fit. Leave out @schedule.")
    return Verdict(choice.label, list(_findings(Trials(method, dict(launching)), choice)))


def _findings(trials: Trials, choice: Choice) -> Iterator[Finding]:
    try:
        yield (repeated := structure.repeats(trials))
        if repeated.status == "failed":
            return  # Every other comparison would fail for the same cause.
        yield structure.engines_agree(trials)
        if not choice.method.centralized:
            yield structure.one_hop_a_round(trials)
        yield structure.resumes(trials)
        if choice.method.proximal:
            # The step may take another path where there is a prox.
            for finding in (
                structure.engines_agree(trials.with_regularizers()),
                structure.resumes(trials.with_regularizers()),
            ):
                yield finding._replace(detail=f"With a prox: {finding.detail[0].lower()}{finding.detail[1:]}")
        yield from declarations(trials, choice)
    except InputError:
        raise
    except Exception as error:
        yield Finding("runs", "failed", f"It raises {describe(error)}", structure.USE_HELPERS)
