"""What `run` and `resume` print at the end."""

import shlex
from pathlib import Path

from dsg_mpi.app.console import Console
from dsg_mpi.results.model import Results
from dsg_mpi.results.report.tables import plain_table, run_advice, run_table


class CommandConsole(Console):
    def __init__(self, style: str, json_output: int | None) -> None:
        super().__init__(style)
        self._json_output = json_output

    def conclude(self, results: Results, folder: Path | None) -> None:
        assert folder
        if self._json_output is not None:
            with open(self._json_output, "wb", closefd=False) as output:
                output.write((folder / "summary.json").read_bytes())
        lines = ["", plain_table(run_table(results), width=self.width), "", *run_advice(results)]
        lines.append(f"Results are in {folder}.")
        if any(run.signal for run in results.runs) and results.about["experiment"]["checkpoint"]:
            lines.append(f"Continue with: dsg-mpi resume {shlex.quote(str(folder))}")
        print("\n".join(lines), flush=True)
