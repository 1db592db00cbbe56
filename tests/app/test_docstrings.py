"""Each public name has a docstring that names its parameters, and an example that works."""

import inspect
import json
import re
import runpy
from enum import Enum

import pytest
from launching import PYTHON, ROOT, execute

import dsg_mpi

PROGRAM = ROOT / "tests/programs/docstring_examples.py"
PUBLIC = runpy.run_path(str(PROGRAM))["public_objects"]()


def parameters(value):
    """Return the names that a caller may pass. Users construct no protocol, enumeration, exception or Settings."""
    is_protocol = getattr(value, "_is_protocol", False)
    if is_protocol or value is dsg_mpi.Settings or (inspect.isclass(value) and issubclass(value, (Enum, Exception))):
        return []
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls") and name[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_each_parameter(name):
    value = PUBLIC[name]
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert docstring
    assert not docstring.startswith(f"{name}("), "this is the docstring that a dataclass makes for itself"
    # A numpydoc entry starts a line, as in "x : array", "lower, upper : float" or "**options".
    # A short method may name its parameters in a sentence, in backticks.
    entries = re.findall(r"^([*\w]+(?:, [*\w]+)*)(?: :.*)?$", docstring, re.MULTILINE)
    described = {word for entry in entries for word in re.findall(r"\w+", entry)}
    if "." in name:
        described |= set(re.findall(r"`\**(\w+)", docstring))
    assert [parameter for parameter in parameters(value) if parameter not in described] == []


def test_each_public_name_has_an_example():
    assert [name for name in dsg_mpi.__all__ if ">>> " not in (PUBLIC[name].__doc__ or "")] == []


@pytest.mark.slow
@pytest.mark.parametrize("torch", [False, True], ids=["plain", "torch"])
def test_the_examples_print_what_they_say(tmp_path, torch):
    if torch:
        pytest.importorskip("torch")
    done = execute([PYTHON, PROGRAM, *(["--torch"] if torch else [])], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    complaints = json.loads(done.stdout.splitlines()[-1])
    assert complaints.keys() >= ({"torch_cost"} if torch else {"run", "solve", "simulate", "load", "sweep"})
    assert "".join(complaints.values()) == ""
    assert not list(tmp_path.iterdir()), "an example left files in the working folder"
