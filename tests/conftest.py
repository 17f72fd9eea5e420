import gc
import os
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" not in os.environ:  # workers inherit the folder, so that no program is compiled twice
    _cache = tempfile.TemporaryDirectory(prefix="pulsevax-tests-")
    os.environ["PULSEVAX_CACHE"] = _cache.name
# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
# Hypothesis also draws literals from whichever of our modules are loaded, which would make a test's cases depend on
# the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def data_folder():
    """Real files from outside the project, which may not be redistributed with it."""
    folder = Path(os.environ.get("PULSEVAX_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the outside data files are absent; set PULSEVAX_TEST_DATA to their folder")
    return folder


def pytest_collection_finish():
    # As in the command line: the modules stay for good, and most of what a test builds is freed without a collection.
    gc.freeze()
    gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    for item in items:
        if "data_folder" in item.fixturenames:
            item.add_marker("outside_data")
