"""`dsg-mpi report`."""

import os
import re
from pathlib import Path

from dsg_mpi.cli.arguments import Parser
from dsg_mpi.errors import InputError
from dsg_mpi.methods import NAME


def main(words: list[str]) -> int:
    parser = Parser("report", "DIR", "Write DIR/report.html, and PNG and PDF figures in DIR/figures.")
    parser.add_argument("folder", type=Path, metavar="DIR", help="the results folder of a run")
    parser.add_argument(
        "--x-scale",
        choices=("auto", "linear", "log"),
        default="auto",
        help="of the curves (default: log where the runs differ widely in length)",
    )
    arguments = parser.parse_args(words)
    folder = arguments.folder

    from dsg_mpi.report.gallery import write_figures
    from dsg_mpi.report.page import report_page
    from dsg_mpi.results.atomic import write_text
    from dsg_mpi.results.store import read_results

    for command in ("sweep", "reproduce"):
        if (folder / f"{command}.json").exists() and not (folder / "summary.json").exists():
            raise InputError(
                f"{folder} comes from `dsg-mpi {command}`, which writes its own tables. Give a run's folder."
            )
    results = read_results(folder)
    # Methods' names become file names, and the folder may have come from someone else.
    if not all(re.fullmatch(NAME, run.method) for run in results.runs):
        raise InputError(f"{folder}/summary.json names a method as no run would. Restore it, or run again.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to the folder {folder}. Copy it to a place of your own.")
    if (folder / "figures").is_file():
        raise InputError(f"{folder / 'figures'} is a file, where the report needs a folder. Move it away.")

    pictures = write_figures(folder / "figures", results, arguments.x_scale)
    write_text(folder / "report.html", report_page(results, pictures))
    count = f"{len(pictures)} figure{'s' * (len(pictures) != 1)}"
    print(f"Wrote {folder / 'report.html'}, and {count} as PNG and PDF in {folder / 'figures'}.")
    return 0
