"""Run a job from Python: in this process, on the ranks that exist, or on new ones."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dsg_mpi.app.jobs.keywords import launch_options, separate
from dsg_mpi.app.jobs.rank_options import ignored_options, own_starts, warned
from dsg_mpi.app.jobs.ranks import join, require_fit, unused_launching
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.options.references import Objects
from dsg_mpi.launch.environment import detect_launch
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.base import Method
from dsg_mpi.methods.configuring import settings_of
from dsg_mpi.results.model import Results
from dsg_mpi.runtime.job.model import Interrupted, Job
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
    launch = detect_launch()
    with raising_signals():
        if comm is not None or (launch and launch.size != 1 and keywords.get("engine") != "local"):
            return _on_these_ranks(make_job, keywords, make_listener, comm)
        job, request = make_job(), _request(keywords)
        if job.experiment.run.engine == "local":
            listener = make_listener()
            for warning in unused_launching(launch_options(keywords)):
                listener.warn(warning)
            results = execute(job, Group(), lambda: listener, request)
            if request.signal:
                raise Interrupted(request.signal)
            return results
        if launch:
            return _on_these_ranks(lambda: job, keywords, make_listener, None)
        from dsg_mpi.app.jobs.remote import execute_on_new_ranks

        return execute_on_new_ranks(job, make_listener(), launch_options(keywords), saves=bool(job.output))


@contextmanager
def raising_signals() -> Iterator[None]:
    """Once the work has stopped in good order, a signal does what it would have done to this process."""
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
    request, objects = _request(keywords), dict[str, Any]()

    def on_root() -> Job:
        job = make_job()
        if comm is None:
            require_fit(job.experiment, group.size, launch_options(keywords))
        objects.update(job.objects)
        return job._replace(objects={})

    with request.listening(), join(comm) as group:
        job = group.broadcast(on_root)
        objects.update(_own_objects(group, keywords, own_settings=comm is not None))
        if comm is not None:
            objects.update(own_starts(group, keywords.get("start")))
        ignored = ignored_options(group, keywords, own_start=comm is not None)
        results = execute(job._replace(objects=objects), group, lambda: warned(make_listener(), ignored), request)
        stopped = max(run.signal or 0 for run in results.runs)
        if not job.experiment.membership.survive:  # which may have left too few to agree
            stopped = group.allreduce(lambda: request.signal, max)  # even one that came too late to stop the run
    if stopped:
        raise Interrupted(stopped)
    return results


def _own_objects(group: Group, keywords: Mapping[str, Any], *, own_settings: bool) -> Objects:
    """This rank's costs and methods. Ranks that ran different methods would wait for each other for ever.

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
