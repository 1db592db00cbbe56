"""Fixtures that tests in several folders use."""

import pytest

pytest.register_assert_rewrite("auditing", "launching", "resuming")

from auditing import wrapper  # noqa: E402, F401
