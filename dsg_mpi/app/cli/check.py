"""`dsg-mpi check`."""

import json

from dsg_mpi.app.checking.check import check
from dsg_mpi.app.cli.arguments import Parser, add_launch_flags, launch_options
from dsg_mpi.app.cli.job import stdout_kept_clean

UNSOUND = 3  # the exit status if a check fails


def main(words: list[str]) -> int:
    parser = Parser("check", "FILE.py:CLASS", "Try your own method on a small problem, and say what to change.")
    parser.add_argument("method", metavar="FILE.py:CLASS", help="as for run's --method, with any @KEY=VALUE")
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    add_launch_flags(parser)
    given = parser.parse_args(words)
    with stdout_kept_clean(given.json):
        verdict = check(given.method, **launch_options(given))
    findings = [finding._asdict() for finding in verdict.findings]
    as_json = json.dumps({"format": 1, "method": verdict.method, "ok": bool(verdict), "checks": findings})
    print(as_json if given.json else verdict)
    return 0 if verdict else UNSOUND
