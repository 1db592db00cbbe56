"""A real Slurm of one node, on a host of its own, so that its ports and processes are private."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cluster_tools import eventually, make_hosts, program
from launching import execute, started, wait_until

CONFIGURATION = """
ClusterName=test
SlurmctldHost=host0
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName=host0 CPUs=16
PartitionName=all Nodes=host0 Default=YES State=UP
"""


@dataclass
class Slurm:
    hosts: object
    configuration: Path

    def command(self, name, *words, cwd=None):
        return [*self.hosts.prefix(0, cwd), f"SLURM_CONF={self.configuration}", program(name), *words]

    def call(self, name, *words, cwd=None, **options):
        return execute(self.command(name, *words, cwd=cwd), **options)

    def ask(self, name, *words, **options):
        done = self.call(name, *words, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def wait(self, job):
        """The job's exit status, once it has left the queue."""
        eventually(lambda: job not in self.ask("squeue", "--noheader", "--format=%i").split(), timeout=180)
        return int(self.ask("scontrol", "show", "job", job).split(" ExitCode=")[1].split(":")[0])


@contextmanager
def private_slurm():
    for name in ("slurmctld", "slurmd", "sbatch"):
        program(name)
    with make_hosts(1) as hosts:
        slurm = Slurm(hosts, hosts.disk(0) / "slurm.conf")
        slurm.configuration.write_text(CONFIGURATION.format(folder=hosts.disk(0)))
        # No control groups are used, but slurmd would look for them to choose a plug-in.
        slurm.configuration.with_name("cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with (
            started(slurm.command("slurmctld", "-D"), **silent),
            started(slurm.command("slurmd", "-D"), **silent) as node,
        ):
            wait_until(lambda: slurm.call("sinfo", "--noheader", "--format=%T").stdout.strip() == "idle", node, 60)
            yield slurm
