"""The report that a folder holds already. Its page names its figures, so the user's own files are never touched."""

import re
from collections.abc import Collection
from pathlib import Path

SIGNATURE = "<footer>Results of dsg-mpi"


def earlier_page(folder: Path) -> str:
    path = folder / "report.html"
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def remove_figures(folder: Path, page: str, *, but: Collection[str] = ()) -> None:
    for name in set(re.findall(r"<code>figures/([^/<]+)\.pdf", page)).difference(but):
        for suffix in ("png", "pdf"):
            (folder / "figures" / f"{name}.{suffix}").unlink(missing_ok=True)


def remove_report(folder: Path, title: str) -> None:
    """If it is ours, and its title starts so."""
    if SIGNATURE in (page := earlier_page(folder)) and f"<title>{title}" in page:
        remove_figures(folder, page)
        (folder / "report.html").unlink()
