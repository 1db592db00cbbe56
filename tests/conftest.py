"""The option --quick."""

import re

import pytest

pytest.register_assert_rewrite("auditing", "launching", "resuming")

SLOW_MODULE = re.compile(r"^pytestmark = \[?\s*pytest\.mark\.slow\b", re.MULTILINE)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests that are marked slow")


def pytest_configure(config):
    if config.getoption("quick"):
        chosen = config.option.markexpr
        config.option.markexpr = f"({chosen}) and not slow" if chosen else "not slow"


def pytest_ignore_collect(collection_path, config):
    """With --quick, do not even import a module that is slow as a whole, since it may import PyTorch."""
    if config.getoption("quick") and collection_path.match("test_*.py"):
        return bool(SLOW_MODULE.search(collection_path.read_text())) or None
    return None
