"""Run all checks on one method."""

from collections.abc import Iterator
from typing import Unpack

from dsg_mpi.app.checking import structure
from dsg_mpi.app.checking.declarations import declarations
from dsg_mpi.app.checking.trials import Trials
from dsg_mpi.app.checking.verdict import Finding, Verdict
from dsg_mpi.app.jobs import keywords
from dsg_mpi.app.keywords import AnyMethod
from dsg_mpi.app.option_docs import lists_options
from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.types import LaunchOptions
from dsg_mpi.launch.environment import detect_launch
from dsg_mpi.runtime.setup.plan import Choice, find_method


@lists_options(LaunchOptions.__annotations__)
def check(method: AnyMethod, **launching: Unpack[LaunchOptions]) -> Verdict:
    """Try a method on a small problem, in this process and on five real ranks, as `dsg-mpi check` does.

    It checks that the method is repeatable, that both engines agree, that information travels at most one hop per
    round, that a run resumes exactly, and that what the method declares about itself is true.

    Parameters
    ----------
    method : str, Method or subclass of Method
        One method, as `run` takes it.
    **launching
        How to start the ranks, as listed under Other Parameters.

    Returns
    -------
    Verdict
        A finding for each check. It is true if none failed.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import dsg_mpi
    >>> bool(dsg_mpi.check("dgd"))
    True
    """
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
    """Run each check that applies to the method, and yield what it found."""
    try:
        yield (repeated := structure.repeats(trials))
        if repeated.status == "failed":
            return  # Every other comparison would fail for the same cause.
        yield structure.engines_agree(trials)
        if not choice.method.centralized:
            yield structure.one_hop_per_round(trials)
        yield structure.resumes(trials)
        if choice.method.proximal:
            # The method's step may run other code when there is a prox, so these two checks are repeated with one.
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
