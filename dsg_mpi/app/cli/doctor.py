"""`dsg-mpi doctor`."""

import os

from dsg_mpi.app.cli.arguments import Parser, add_launch_flags, launch_options
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_NODES
from dsg_mpi.launch.doctor.inside import examine_job
from dsg_mpi.launch.doctor.outside import examine_launch
from dsg_mpi.launch.doctor.report import Finding, as_json, as_text, is_healthy
from dsg_mpi.launch.doctor.site_mpi import examine_site_mpi
from dsg_mpi.launch.environment import EXPECTED_RANKS, detect_launch

LONGEST_TIMEOUT = 86_400


def main(words: list[str]) -> int:
    parser = Parser("doctor", "", "Check the launcher, the MPI library and the hosts, with a small real exchange.")
    parser.add_argument("-n", "--ranks", type=int, metavar="N", help="default: one on each host, and at least 2")
    parser.add_argument("--timeout", type=float, default=60, metavar="SECONDS", help="for the exchange (default: 60)")
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    add_launch_flags(parser)
    arguments = parser.parse_args(words)
    if arguments.ranks is not None and not 1 <= arguments.ranks <= MAX_NODES:
        raise InputError(f"-n cannot be {arguments.ranks}. Give 1 to {MAX_NODES:,} ranks.")
    if not 0 < arguments.timeout <= LONGEST_TIMEOUT:
        raise InputError(f"--timeout cannot be {arguments.timeout:g}. Give more than 0 seconds, and a day at most.")

    def show(findings: list[Finding]) -> None:
        print(as_json(findings) if arguments.json else as_text(findings), flush=True)

    options, launch = launch_options(arguments), detect_launch()
    if launch is None:
        findings = examine_launch(arguments.ranks, arguments.timeout, **options)
    elif arguments.ranks or any(options.values()):
        raise InputError("-n and the launching options come too late under a launcher. Leave out them or the launcher.")
    else:
        findings = examine_job(launch, arguments.timeout, show)
    if findings and EXPECTED_RANKS not in os.environ:  # Otherwise the doctor that launched this one adds it.
        findings += examine_site_mpi()
    if findings:
        show(findings)
    return 0 if is_healthy(findings) else 1
