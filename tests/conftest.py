import gc
import os
import shutil
import tempfile

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_PLATFORMS", "cpu")


def pytest_configure(config):
    """One cache of compiled code for all workers, notebooks and subprocesses of this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="icvar-tests")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    gc.set_threshold(100_000)  # Tracing makes so many objects that collections would take a tenth.


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Most tests run for far less time than they compile, so their machine code is left rough."""
    import jax

    quick = not any(map(request.node.get_closest_marker, ("optimised", "smoke")))
    jax.config.update("jax_disable_most_optimizations", quick)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
