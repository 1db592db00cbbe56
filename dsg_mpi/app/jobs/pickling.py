"""Pack a user's objects for another process of the same job. Stored files never hold these pickles."""

import io
import sys
from typing import Any

import cloudpickle


def dumps(value: Any) -> bytes:
    if sys.modules.get("torch") is None:
        return cloudpickle.dumps(value)
    from dsg_mpi.problems.models.pickling import ModulePickler

    file = io.BytesIO()
    ModulePickler(file).dump(value)
    return file.getvalue()
