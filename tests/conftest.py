import os
import sys
import tempfile

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from trustopt._objectives.sources import known_failures
from trustopt._tracer import failures

# Hypothesis also draws the constants that it finds in our source. Its examples would then change with every
# edit, and with the order in which the tests import modules.
providers.is_local_module_file = lambda path: False

failures.STRICT = True

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Where Python may write no bytecode, give the processes that the tests start a temporary cache for it.

    Otherwise each of them compiles NumPy, SciPy and trustopt anew, which takes longer than most tests.
    """
    if sys.dont_write_bytecode:
        cache = tempfile.TemporaryDirectory(prefix="bytecode-")
        config.add_cleanup(cache.cleanup)
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = cache.name


@pytest.fixture(autouse=True)
def no_test_hears_of_anothers_failures_to_trace():
    known_failures.forget()
