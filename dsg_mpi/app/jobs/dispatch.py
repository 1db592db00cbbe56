"""Run a job from Python: in this process, on the ranks that exist, or on new ones."""

import functools
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dsg_mpi.app.jobs.keywords import launch_options, separate
from dsg_mpi.app.jobs.rank_options import ignored_options, own_starts, warned
from dsg_mpi.app.jobs.ranks import join, require_fit, require_recording, unused_launching
from dsg_mpi.app.jobs.site import Site, choose_site
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.options.references import Objects
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.base import Method
from dsg_mpi.methods.configuring import settings_of
from dsg_mpi.results.model import Results
from dsg_mpi.runtime.job.model import Client, Interrupted, Job
from dsg_mpi.runtime.job.session import execute
from dsg_mpi.runtime.listener import Listener

if TYPE_CHECKING:
    from mpi4py import MPI


def dispatch(
    make_job: Callable[[], Job],
    keywords: Mapping[str, Any],
    make_listener: Callable[[], Listener],
    comm: "MPI.Intracomm | None" = None,
) -> Results:
    """`make_job` is called on rank 0 only. Other ranks take just their costs and methods from `keywords`."""
    job = functools.cache(make_job)
    with raising_signals():
        names_local = keywords.get("engine") == "local"
        match choose_site(lambda: job().experiment, names_local=names_local, has_comm=comm is not None):
            case Site.THIS_PROCESS:
                return _in_this_process(job(), keywords, make_listener)
            case Site.THESE_RANKS:
                return _on_these_ranks(job, keywords, make_listener, comm)
            case Site.NEW_RANKS:
                from dsg_mpi.app.jobs.remote import execute_on_new_ranks

                return execute_on_new_ranks(job(), make_listener(), launch_options(keywords), saves=bool(job().output))


def _in_this_process(job: Job, keywords: Mapping[str, Any], make_listener: Callable[[], Listener]) -> Results:
    request, unused = _request(keywords), unused_launching(launch_options(keywords))
    results = execute(job, Group(), Client(lambda: warned(make_listener(), unused)), request)
    if request.signal:
        raise Interrupted(request.signal)
    return results


@contextmanager
def raising_signals() -> Iterator[None]:
    """After a signal has stopped the work in good order, raise what that signal would have raised here."""
    try:
        yield
    except Interrupted as interruption:
        if interruption.signal == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + interruption.signal) from None


def _request(keywords: Mapping[str, Any]) -> StopRequest:
    return StopRequest(is_command=False, saves=keywords.get("out") is not None)


def _on_these_ranks(
    make_job: Callable[[], Job],
    keywords: Mapping[str, Any],
    make_listener: Callable[[], Listener],
    comm: "MPI.Intracomm | None",
) -> Results:
    request = _request(keywords)
    with request.listening(), join(comm) as group:
        job, ignored = share_job(group, make_job, keywords, has_comm=comm is not None)
        results = execute(job, group, Client(lambda: warned(make_listener(), ignored)), request)
        stopped = max(run.signal or 0 for run in results.runs)
        # Also count a signal that came too late to stop the run. After deaths, this collective call could hang.
        if not job.experiment.membership.survive:
            stopped = group.allreduce(lambda: request.signal, max)
    if stopped:
        raise Interrupted(stopped)
    return results


def share_job(
    group: Group, make_job: Callable[[], Job], keywords: Mapping[str, Any], *, has_comm: bool
) -> tuple[Job, list[str]]:
    """Return rank 0's job with this rank's own objects, and warnings about options in which the ranks differ."""
    objects: dict[str, Any] = {}

    def on_root() -> Job:
        job = make_job()
        if not has_comm:
            require_fit(job.experiment, group.size, launch_options(keywords))
        objects.update(job.objects)
        return job._replace(objects={})

    job = group.broadcast(on_root)
    require_recording(group, job.experiment)
    objects.update(_own_objects(group, keywords, own_settings=has_comm))
    if has_comm:
        objects.update(own_starts(group, keywords.get("start")))
    return job._replace(objects=objects), ignored_options(group, keywords, own_start=has_comm)


def _own_objects(group: Group, keywords: Mapping[str, Any], *, own_settings: bool) -> Objects:
    """Return this rank's costs and methods. Different methods are refused, since their ranks would wait for ever.

    With `own_settings`, as in `solve`, each rank's instance may have values of its own, such as a step.
    """
    objects: dict[str, Any] = {}

    def methods() -> dict[str, int]:
        values, own = separate({name: keywords[name] for name in ("costs", "method") if name in keywords})
        objects.update(own)
        names = []
        for name in values.get("method", ["dsg"]):
            # A class is configured by all ranks together, and an instance by none.
            method = own.get(name.partition("@")[0])
            names.append(name.rpartition(":")[2].lower())
            if isinstance(method, Method):
                names[-1] += " as an instance" if own_settings else f" as an instance with {settings_of(method)}"
        return {", ".join(names): group.rank}

    if len(rank_of := group.allreduce(methods, lambda a, b: b | a)) > 1:
        found = [f"rank {rank_of[names]} passes {names}" for names in sorted(rank_of, key=rank_of.__getitem__)[:2]]
        group.refuse(f"the ranks pass different methods: {' but '.join(found)}. Give every rank the same `method`.")
    return objects
