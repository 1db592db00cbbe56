"""scripts/mortal_cost.py kills a rank inside functions that it names, so they must exist."""

from launching import PYTHON, ROOT, execute


def test_each_place_names_a_function():
    # Some of the modules start MPI when they are imported, so this takes a process of its own.
    code = (
        "from pkgutil import resolve_name; from mortal_cost import PLACES;"
        "print(all(callable(resolve_name(':'.join(place))) for place in PLACES.values()))"
    )
    done = execute([PYTHON, "-c", code], cwd=ROOT / "scripts")
    assert done.stdout == "True\n", done.stderr
