"""Run the examples in the docstrings of the public names, and print each one's outcome as JSON.

This is a program of its own because the example of `solve` starts MPI, which the tests' process must not do.
"""

import doctest
import inspect
import json
import sys

import dsg_mpi


def public_members(cls):
    """Yield the name and the function of each public method and property that dsg-mpi defines for this class."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        for wrapped in ("fget", "func", "__func__"):  # a property, a cached property, a class or static method
            member = getattr(member, wrapped, member)
        if not name.startswith("_") and inspect.isfunction(member) and member.__module__.startswith("dsg_mpi"):
            yield name, member


def public_objects():
    """Return each name in `dsg_mpi.__all__` and each public member of its classes, by names such as Result.plot."""
    objects = {}
    for name in dsg_mpi.__all__:
        objects[name] = value = getattr(dsg_mpi, name)
        if inspect.isclass(value):
            objects |= {f"{name}.{member}": function for member, function in public_members(value)}
    return objects


def needs_torch(name, docstring):
    source = "".join(example.source for example in doctest.DocTestParser().get_examples(docstring, name))
    return "torch" in source


def failures(name, docstring):
    """Run the examples with no names defined beforehand, as a reader would, and return doctest's complaints."""
    complaints = []
    test = doctest.DocTestParser().get_doctest(docstring, {"__name__": "__main__"}, name, None, 0)
    doctest.DocTestRunner(verbose=False).run(test, out=complaints.append)
    return "".join(complaints)


if __name__ == "__main__":
    with_torch = sys.argv[1:] == ["--torch"]
    docstrings = {name: value.__doc__ for name, value in public_objects().items() if ">>>" in (value.__doc__ or "")}
    chosen = {name: text for name, text in docstrings.items() if needs_torch(name, text) == with_torch}
    print(json.dumps({name: failures(name, text) for name, text in chosen.items()}))
