"""The literal tables that a case file assigns. Any statement that could compute or change one is refused."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.text import plain_spaces, read_text

# A quote right after a value transposes it, and anywhere else opens a text.
TOKEN = re.compile(
    r"""(?P<skip>[%\#].*|\.\.\..*\n?|[^\S\n]+)|(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|\n"""
    r"""|(?:[^\s%\#'"\[\](){},;=.]|\.(?!\.\.))+|."""
)
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
FIELD = re.compile(r"[A-Za-z]\w*(\.\w+)*")
CURE = "Load it in MATPOWER and write it again with `savecase`, which stores plain numbers."


class Token(NamedTuple):
    text: str
    line: int


class Row(NamedTuple):
    values: list[float]
    line: int


def read_tables(
    path: Path, encoding: str | None, wanted: tuple[str, ...], noticed: tuple[str, ...] = ()
) -> dict[str, list[Row]]:
    """Return the rows of each `wanted` table that the file has.

    A field in `noticed` is not read, but gets an empty list if the file sets it.
    """
    tables: dict[str, list[Row]] = {}
    prefix, ended = "mpc.", False
    for index, statement in enumerate(read_statements(path, encoding)):
        words, line = [token.text for token in statement], statement[0].line
        if index == 0 and words[0] == "function" and "=" in words:
            outputs = [word for word in words[1 : words.index("=")] if FIELD.fullmatch(word)]
            prefix = f"{outputs[0]}." if len(outputs) == 1 else ""  # Version 1 returns each table by itself.
        elif words in (["end"], ["endfunction"], ["return"]):
            ended = True
        elif ended or not FIELD.fullmatch(words[0]) or words[1:2] != ["="] or f"{words[0]}." == prefix:
            raise _computed(path, line, words)
        elif words[0].startswith(prefix) and (name := words[0].removeprefix(prefix)) in wanted:
            if words[2:3] != ["["] or words[-1] != "]":
                raise _computed(path, line, words)
            if name in tables:
                raise InputError(f"{path}, line {line}: {words[0]} is given a second time. Keep only one.")
            tables[name] = parse_rows(path, words[0], statement[3:-1])
        elif any(word in ("eval", "evalc") for word in words[2:]):
            raise _computed(path, line, words)
        elif words[0].startswith(prefix) and set(words[2:]) - set("[]{};\n"):
            tables |= {name: [] for name in noticed if name == words[0].removeprefix(prefix).split(".")[0]}
    return tables


def _computed(path: Path, line: int, words: list[str]) -> InputError:
    return InputError(
        f"{path}, line {line}: {quoted(' '.join(words))} is not a plain table of a MATPOWER case, and MATLAB "
        f"statements are never run. Remove the line if it is only text; if the file computes its data: {CURE}"
    )


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[number] = ""
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)


def read_statements(path: Path, encoding: str | None) -> Iterator[list[Token]]:
    """Yield the tokens of each MATLAB statement in a file, without comments."""
    text = plain_spaces(read_text(path, encoding))
    statement: list[Token] = []
    line, depth = 1, 0
    for match in TOKEN.finditer(_without_block_comments(text) + "\n\n"):
        word = match[0]
        if not depth and word in (";", ",", "\n"):
            if statement:
                yield statement
            statement = []
        elif not match["skip"]:
            depth += (word in ("[", "{", "(")) - (word in ("]", "}", ")"))
            statement.append(Token(word, line))
        line += word.endswith("\n")
    if statement:
        raise InputError(
            f"{path}, line {statement[0].line}: the brackets of {quoted(statement[0].text)} never close. "
            "The file may be cut short; get a whole copy."
        )


def parse_rows(path: Path, name: str, tokens: list[Token]) -> list[Row]:
    """Return the rows of numbers in the tokens between a table's brackets."""
    rows: list[Row] = []
    fresh, commas, spaces, previous = True, 0, 0, ""
    for text, line in tokens:
        if text in (";", "\n"):
            fresh = True
        elif text != ",":
            if not NUMBER.fullmatch(text := text.replace("\N{MINUS SIGN}", "-")):
                raise InputError(f"{path}, line {line}: {name} holds {quoted(text)}, which is not a number. {CURE}")
            if fresh:
                rows.append(Row([], line))
            else:
                commas, spaces = commas + (previous == ","), spaces + (previous != ",")
            if commas and spaces:
                raise InputError(
                    f"{path}, line {line}: {name} parts some numbers by commas and some by spaces, so a comma may "
                    "be a decimal mark. Write decimals with a point, and part all numbers alike."
                )
            rows[-1].values.append(float(text.lower().replace("d", "e")))
            fresh = False
        previous = text
    return rows
