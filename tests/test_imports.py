"""No module imports itself by way of others, and no test module imports another."""

import re

import grimp
import networkx as nx
from launching import PYTHON, ROOT, execute


def test_the_modules_have_no_import_cycle():
    """An import inside a function counts. One under TYPE_CHECKING does not, since it never runs."""
    found = grimp.build_graph("dsg_mpi", exclude_type_checking_imports=True, cache_dir=None)
    imports = nx.DiGraph({module: found.find_modules_directly_imported_by(module) for module in found.modules})
    assert imports.has_edge("dsg_mpi.app.api", "dsg_mpi.app.console"), "this import is inside a function"
    assert [sorted(cycle) for cycle in nx.strongly_connected_components(imports) if len(cycle) > 1] == []


def test_tests_share_code_through_plain_modules_only():
    importing = re.compile(r"^\s*(from|import) (\w+\.)*test_", re.MULTILINE)
    assert [path.name for path in (ROOT / "tests").rglob("*.py") if importing.search(path.read_text())] == []


def test_a_command_loads_no_numpy_before_it_has_limited_the_threads():
    modules = "dsg_mpi.app.cli.main, dsg_mpi.app.cli.run, dsg_mpi.app.cli.arguments, dsg_mpi.launch.mpiexec"
    done = execute([PYTHON, "-c", f"import sys, {modules}; print('numpy' in sys.modules)"])
    assert done.stdout.strip() == "False", done.stderr
