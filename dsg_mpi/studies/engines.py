"""Run several variations of one experiment on the same instance, in this process or on real ranks."""

import signal
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dsg_mpi.errors import RunError
from dsg_mpi.experiment.impairments import Impairments
from dsg_mpi.experiment.model import Experiment
from dsg_mpi.experiment.stored import experiment_toml
from dsg_mpi.launch.mpiexec import launch, rank_command
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.model import Result
from dsg_mpi.results.store import read_results
from dsg_mpi.runtime.instance import Instance
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.plan import Plan, find_method, make_plan
from dsg_mpi.runtime.runner import run_method
from dsg_mpi.runtime.session import Session


class Interrupted(Exception):
    """A signal ended a study before its last run."""

    def __init__(self, number: int) -> None:
        self.signal = number


class Bench:
    """One graph and one set of costs, with the optimum found once for all runs. Building it checks the input."""

    def __init__(self, experiment: Experiment, request: StopRequest) -> None:
        if request.signal:
            raise Interrupted(request.signal)
        self._request, listener = request, Listener()
        # Delays need ranks, but the rest of such an experiment can still be checked here.
        on_ranks = experiment.run.engine == "mpi"
        impairments = Impairments() if on_ranks else experiment.impairments
        here = replace(experiment, run=replace(experiment.run, engine="local"), impairments=impairments)
        session = Session(here, listener=listener)
        self._instance: Instance = session.instance
        if on_ranks and session.instance.topology:
            from dsg_mpi.network.faults import with_ranks

            self._instance.impairments = with_ranks(experiment.impairments, session.instance.topology.graph)
        self.nodes = session.instance.view.size
        self.experiment = replace(experiment, network=session.experiment.network)
        self.spectral_gap: float | None = session.results().about["network"]["spectral_gap"]
        self.notes = [note for note in listener.notes if not note.startswith("Network:")]

    @property
    def lipschitz(self) -> float:
        return self._instance.constant("lipschitz")

    def plan(self, method: str, **options: Any) -> Plan:
        """Raises for a method or options that do not suit this instance."""
        return make_plan(find_method(method), self._varied(options))

    def run(self, method: str, **options: Any) -> Result:
        """Run one method in this process, with some of the run's options changed."""
        if self._request.signal:
            raise Interrupted(self._request.signal)
        result = run_method(self._varied(options), self.plan(method, **options), Listener(), request=self._request)
        if result.status == "interrupted":
            raise Interrupted(self._request.signal)
        return result

    def _varied(self, options: Mapping[str, Any]) -> Instance:
        return replace(self._instance, options=replace(self._instance.options, **options))


def run_on_ranks(experiment: Experiment, folder: Path, launching: Mapping[str, Any]) -> tuple[list[Result], int]:
    """Return the runs that finished, and the signal that cut the others short, or 0.

    The ranks work in a passing folder inside `folder`, which other hosts are likelier to share than /tmp.
    """
    assert experiment.network.nodes
    with tempfile.TemporaryDirectory(prefix=".ranks-", dir=folder.absolute()) as scratch:
        settings, out = Path(scratch, "experiment.toml"), Path(scratch, "results")
        settings.write_text(experiment_toml(experiment), encoding="utf-8")
        words = ["run", str(settings), "--out", str(out), "--engine", "mpi", "--no-plot", "--progress", "off"]
        status = launch(rank_command(words), experiment.network.nodes, stdout=subprocess.DEVNULL, **launching)
        stopped = status - 128 if status > 128 else 0
        if status not in (0, 3) and not stopped:
            raise RunError("a run on real ranks failed, as it says above. `dsg-mpi doctor` checks the MPI set-up.")
        runs = read_results(out).runs if not stopped or (out / "summary.json").exists() else []
    finished = [run for run in runs if run.status != "interrupted"]
    return finished, stopped or (signal.SIGINT if len(finished) < len(runs) else 0)
