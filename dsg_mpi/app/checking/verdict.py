"""What the checks have found."""

import textwrap
from dataclasses import dataclass
from typing import Literal, NamedTuple

WIDTH = 100


class Finding(NamedTuple):
    """The outcome of one check."""

    check: str
    status: Literal["ok", "note", "failed"]
    detail: str
    cure: str = ""


@dataclass(frozen=True, repr=False)
class Verdict:
    """What `check` has found. It is true if no check failed, and prints as a table.

    Attributes
    ----------
    method : str
        The method's name, with any settings.
    findings : list of Finding
        A named tuple for each check: the name of the `check`, its `status` ("ok", "note" or "failed"), the `detail`
        of what was seen, and a `cure`, which may be empty.

    Examples
    --------
    >>> import dsg_mpi
    >>> verdict = dsg_mpi.check("dgd")
    >>> bool(verdict), verdict.findings[0].check, verdict.findings[0].status
    (True, 'repeats', 'ok')
    """

    method: str
    findings: list[Finding]

    def __bool__(self) -> bool:
        return all(finding.status != "failed" for finding in self.findings)

    def __repr__(self) -> str:
        lines = []
        for check, status, detail, cure in self.findings:
            head = f"{status:<8}{check:<17}"
            lines.append(
                textwrap.fill(f"{detail} {cure}", WIDTH, initial_indent=head, subsequent_indent=" " * len(head))
            )
        failed = [finding.check for finding in self.findings if finding.status == "failed"]
        return "\n".join(
            [*lines, f"{self.method} fails: {', '.join(failed)}." if failed else f"{self.method} is sound."]
        )
