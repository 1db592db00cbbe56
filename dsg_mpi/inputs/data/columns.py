"""Find columns by name, both for the options and to put the files of different nodes in one column order."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.table import Table
from dsg_mpi.inputs.files.text import folded


@dataclass
class Heading:
    """A table's column names, made complete and distinct."""

    path: Path
    names: list[str]
    has_header: bool
    has_index: bool  # a first column without a name, as data frames write their row labels
    categorical: set[int] = field(default_factory=set)  # by the file's own declaration

    @classmethod
    def of(cls, table: Table) -> "Heading":
        """Return a table's heading. A column without a name is called by its number, and repeats are told apart."""
        names: list[str] = []
        seen: set[str] = set()
        for number, name in enumerate(table.names, 1):
            name = " ".join(name.split()) or f"column {number}"
            while name in seen:
                name += f" (column {number})"
            seen.add(name)
            names.append(name)
        has_index = table.has_header and table.names[0] in ("", "Unnamed: 0")
        return cls(table.grid.path, names, table.has_header, has_index, table.categorical)

    def find(self, wanted: str, flag: str) -> int:
        """Return the index of the column with this name, or else with a similar name, or else with this number."""
        if wanted in self.names:
            return self.names.index(wanted)
        alike = [j for j, name in enumerate(self.names) if _key(name) == _key(wanted)]
        if len(alike) == 1:
            return alike[0]
        count = len(self.names)
        if re.fullmatch(r"-?[1-9][0-9]{0,8}", wanted) and abs(int(wanted)) <= count:
            return int(wanted) - 1 if int(wanted) > 0 else count + int(wanted)
        if self.has_header:
            cure = f"Give a number from 1 to {count}, or one of {listed(map(quoted, self.names), 40)}."
        else:
            cure = f"No header was found, so give a number from 1 to {count}, or pass --header."
        raise InputError(f"{self.path} has no column {quoted(wanted)} for {flag}. {cure}")

    def positions(self, names: list[str]) -> list[int | None]:
        """Return the index of each name, or else of the only similar name, or else None."""
        exact = {name: j for j, name in enumerate(self.names)}
        taken = set(names)
        alike: dict[str, int | None] = {}
        for j, name in enumerate(self.names):
            if name not in taken:
                alike[_key(name)] = None if _key(name) in alike else j
        return [exact[name] if name in exact else alike.pop(_key(name), None) for name in names]

    def order_in(self, other: "Heading") -> list[int]:
        """Return the index of each of these columns in another file, which must have the same columns."""
        for key in (str, _key):
            own, theirs = list(map(key, self.names)), list(map(key, other.names))
            if Counter(set(own)) == Counter(own) == Counter(theirs):
                position = {name: j for j, name in enumerate(theirs)}
                return [position[name] for name in own]
        faults = [
            f"only {one.path} has {listed(map(quoted, extra))}"
            for one, shared in ((self, set(other.names)), (other, set(self.names)))
            if (extra := [name for name in one.names if name not in shared])
        ]
        raise InputError(
            f"{other.path} and {self.path} have different columns: {'; '.join(faults)}. "
            "Give every node's file the same columns, and a header in all or in none."
        )


def _key(name: str) -> str:
    """Return a name without its case, spacing and punctuation, so that similar names compare equal."""
    return re.sub(r"[\s_#]+|(?<=\w)[.-](?=\w)", "", folded(name))
