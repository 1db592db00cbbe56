"""The JSON files of the LEAF benchmark for federated learning, which hold the rows of several users."""

import json
import re
from pathlib import Path
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.stream import first_bytes
from dsg_mpi.inputs.files.text import read_text

_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"(users|user_data|num_samples|hierarchies)"\s*:')
_CURE = 'Write it as {"users": ["a"], "user_data": {"a": {"x": [[0.5, 1]], "y": [0]}}}.'


def is_leaf(path: Path) -> bool:
    return bool(_START.match(first_bytes(path)))


def read_leaf(path: Path) -> dict[str, tuple[list[Any], list[Any]]]:
    """Return each user's lists x and y, in the order of `users`. What the lists hold is not checked."""
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({quoted(str(error), 80)}). Save or copy it again.") from None
    data = content.get("user_data")
    users = content.get("users", list(data) if isinstance(data, dict) else None)
    if not (isinstance(data, dict) and isinstance(users, list) and data):
        raise InputError(f"{path} is JSON, but lacks the `user_data` of LEAF's format. {_CURE}")
    if sorted(map(str, users)) != sorted(data):
        raise InputError(f"{path}: `users` and `user_data` do not name the same users, each once. {_CURE}")
    rows = {}
    for user in map(str, users):
        own = data[user] if isinstance(data[user], dict) else {}
        x, y = own.get("x"), own.get("y")
        if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y)):
            raise InputError(f"{path}: the user {quoted(user)} needs lists x and y of one length. {_CURE}")
        rows[user] = x, y
    counts = [len(y) for _, y in rows.values()]
    if content.get("num_samples", counts) != counts:
        raise InputError(
            f"{path}: `num_samples` does not match the {counted(sum(counts), 'row')} of `user_data`. "
            "Correct it, or leave it out."
        )
    return rows
