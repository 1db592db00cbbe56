"""What the checks have found."""

import textwrap
from dataclasses import dataclass
from typing import Literal, NamedTuple

WIDTH = 100


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "note", "failed"]
    detail: str
    cure: str = ""


@dataclass(frozen=True, repr=False)
class Verdict:
    """It is true if no check failed."""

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
