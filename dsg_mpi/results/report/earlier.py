"""Find and remove an earlier report.

Only the figures that its page names are removed, so the user's own files are never touched. This module stands apart so
that clearing a folder does not import Matplotlib.
"""

import re
from collections.abc import Collection
from pathlib import Path

SIGNATURE = "<footer>Results of dsg-mpi"


def earlier_page(folder: Path) -> str:
    """Return the text of the folder's report.html, or "" if it has none."""
    path = folder / "report.html"
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def remove_figures(folder: Path, page: str, *, but: Collection[str] = ()) -> None:
    """Remove the figures that `page` names, except those in `but`."""
    for name in set(re.findall(r"<code>figures/([^/<]+)\.pdf", page)).difference(but):
        for suffix in ("png", "pdf"):
            (folder / "figures" / f"{name}.{suffix}").unlink(missing_ok=True)


def remove_report(folder: Path, title: str) -> None:
    """Remove the folder's report, if dsg-mpi wrote it and its title starts with `title`."""
    if SIGNATURE in (page := earlier_page(folder)) and f"<title>{title}" in page:
        remove_figures(folder, page)
        (folder / "report.html").unlink()
