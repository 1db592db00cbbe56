"""`dsg-mpi report`."""

from pathlib import Path

from dsg_mpi.app.api import load
from dsg_mpi.app.cli.arguments import Parser
from dsg_mpi.core.errors import InputError
from dsg_mpi.results.model import read_results_so_far
from dsg_mpi.results.report.page import folder_names, write_comparison
from dsg_mpi.results.sweep_results import read_sweep
from dsg_mpi.results.sweeps.files import holds_sweep


def main(words: list[str]) -> int:
    parser = Parser("report", "DIR...", "Write report.html, and PNG and PDF figures in figures/.")
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="the folder of a run or a sweep; or of several runs"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: into a lone DIR)")
    parser.add_argument(
        "--x-scale",
        choices=("auto", "linear", "log"),
        default="auto",
        help="of the curves (default: linear, unless one would be too short to read)",
    )
    parser.add_argument("--best-by", metavar="FIGURE", help="choose a sweep's best settings anew, as in sweep")
    arguments = parser.parse_args(words)
    folders, out = arguments.folders, arguments.out or arguments.folders[0]
    for folder in folders:
        if (folder / "reproduce.json").exists() and not (folder / "summary.json").exists() and not holds_sweep(folder):
            raise InputError(
                f"{folder} comes from `dsg-mpi reproduce`, which writes its own tables. Give another folder."
            )
    if arguments.best_by is not None:
        if len(folders) > 1 or not holds_sweep(folders[0]):
            raise InputError("--best-by chooses among the settings of a sweep. Give one sweep's folder.")
        page = read_sweep(folders[0]).best_by(arguments.best_by).report(out, x_scale=arguments.x_scale)
    elif len(folders) == 1:
        page = load(folders[0]).report(out, x_scale=arguments.x_scale)
    else:
        if sweeps := [folder for folder in folders if holds_sweep(folder)]:
            raise InputError(f"{sweeps[0]} holds a sweep, which has a report of its own. Give it alone.")
        if not arguments.out:
            raise InputError("a report on several runs needs a folder of its own. Name one with --out.")
        sources = {
            name: read_results_so_far(folder) for name, folder in zip(folder_names(folders), folders, strict=True)
        }
        page = write_comparison(out, sources, arguments.x_scale)
    print(f"Wrote {page}, and its figures as PNG and PDF in {out / 'figures'}.")
    return 0
