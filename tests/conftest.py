"""How the tests' processes are set up. Their fixtures are in `shared_fixtures.py`."""

import gc
import os


def pytest_configure():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
    # No test then depends on what else the machine runs, or waits for the system to say.
    os.environ["SVHC_SC_MEMORY_GB"] = "4"
    # Numba and matplotlib make many small objects, and each 700 would start a collection.
    gc.set_threshold(100_000)


def pytest_sessionstart(session):
    # The process that deals out the tests needs no scanpy, and its workers would wait for it.
    plugins = session.config.pluginmanager
    if not plugins.has_plugin("dsession"):
        plugins.import_plugin("shared_fixtures")


def pytest_collection_finish():
    gc.freeze()  # otherwise each full collection walks all that was imported
