"""Experiment files in TOML. Mistakes that can have only one meaning, such as missing quotes, are repaired."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.text import plain_spaces, read_text

_MAX_BYTES = 2**24
_MAX_REPAIRS = 200
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_SETTING = re.compile(r"(?:--)?(?P<key>[A-Za-z][\w -]*)[=:](?P<value>[^#]*|\s*[\"'\[].*)(?:(?<=\s)#.*)?")
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's settings, with keys in lower case and with '_' for '-' and spaces."""
    text = read_text(path, limit=_MAX_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty. Write settings in it, one a line, such as: nodes = 30")
    lines = text.split("\n")
    try:
        return _normalized(path, lines, "", _parse(path, lines))
    except RecursionError:
        raise InputError(f"{path} nests brackets too deeply. Write one setting a line.") from None


def _parse(path: Path, lines: list[str]) -> dict[str, Any]:
    """Parse the lines, repairing only those that TOML itself rejects."""
    repaired: dict[int, str] = {}
    while True:
        try:
            return tomllib.loads("\n".join(repaired.get(i, line) for i, line in enumerate(lines)) + "\n")
        except ValueError as error:
            position = _POSITION.search(str(error))
            last = max(i for i, line in enumerate(lines) if line.strip())
            index = min(int(position[1]) - 1, last) if position and position[1] else last
            if index in repaired or len(repaired) == _MAX_REPAIRS:
                raise _syntax_error(path, index + 1, lines[index], _POSITION.sub("", str(error))) from None
            repaired[index] = _repair(lines[index])


def _repair(line: str) -> str:
    """Rewrite a line such as `--graph: ring` as TOML, or return it as it is if it is not a setting."""
    line = plain_spaces(line).translate(_STRAIGHT_QUOTES).strip()
    setting = _SETTING.fullmatch(line)
    if setting is None:
        return line
    value = setting["value"].strip()
    if value.lower() in ("true", "false"):
        value = value.lower()
    elif re.fullmatch(r"[+-]?(0?\.\d+|0,\d+)([eE][+-]?\d+)?|\d+\.", value):
        value = repr(float(value.replace(",", ".")))  # "1,5" stays text, since it may be a list of two.
    elif re.fullmatch(r"[\w./\\~][\w./\\~{}:,+-]*", value) and not _is_value(value):
        value = f"'{value}'"
    return f'"{setting["key"].strip()}" = {value}'


def _is_value(text: str) -> bool:
    try:
        tomllib.loads(f"key = {text}")
    except ValueError:
        return False
    return True


def _syntax_error(path: Path, number: int, line: str, cause: str) -> InputError:
    if "overwrite" in cause or "twice" in cause:
        cause, cure = "this is set twice", "Keep one of the two."
    elif "\\" in line:
        cure = "Put a path with backslashes in single quotes, or write it with /."
    else:
        cure = 'Write each setting as key = value, with text in quotes: graph = "ring"'
    return InputError(f"{path}, line {number}: cannot read {quoted(line.strip())} ({cause}). {cure}")


def _normalized(path: Path, lines: list[str], key: str, value: Any) -> Any:
    """Return a value with the keys of its tables in normal form, refusing a key that is given twice."""
    if isinstance(value, list):
        return [_normalized(path, lines, key, item) for item in value]
    if isinstance(value, dict):
        spellings: dict[str, str] = {}
        for name in value:
            first = spellings.setdefault(re.sub(r"[-\s]+", "_", name.strip().lower()), name)
            if first != name:
                raise InputError(
                    f"{_place(path, lines, name)}: {quoted(name)} and {quoted(first)} are the same "
                    "setting. Keep one of the two."
                )
        return {normal: _normalized(path, lines, name, value[name]) for normal, name in spellings.items()}
    # "data\train.csv" is valid TOML, and holds a tab.
    if isinstance(value, str) and len(value) > 1 and re.search(r"[\b\t\n\f\r]", value):
        raise InputError(
            f"{_place(path, lines, key)}: the value of {quoted(key)} holds a tab or a line break, which is "
            "what a backslash in double quotes can mean. Put a path in single quotes, or write it with /."
        )
    return value


def _place(path: Path, lines: list[str], key: str) -> str:
    """Return the file's name, with the line that sets this key if it can be found."""
    pattern = re.compile(rf"(?<![\w-]){re.escape(key)}[\"']?\s*[=:\].]")
    numbers = (n for n, line in enumerate(lines, 1) if pattern.search(line.partition("#")[0]))
    number = next(numbers, None)
    return f"{path}, line {number}" if number else str(path)
