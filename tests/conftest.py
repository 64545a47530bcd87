import ctypes
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("MALLOC_ARENA_MAX", "2")  # With more, threads strand what they have freed.

QUICKER = (
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling",
)
AS_USERS_RUN = "smoke", "device"  # With these markers alone, XLA gets no flags of ours.
GROUPS = {
    "processes": ("test_docs", "test_dask", "test_cluster"),  # Large ones, so they take turns.
    "solved": ("test_solve", "test_solution"),  # They solve the same models.
}


def pytest_configure(config):
    """One cache of compiled code for all workers, notebooks and subprocesses of this run."""
    if config.option.markexpr != "device":
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    # A subprocess shares the GPU, and must find a checkout that is not installed.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    paths = str(Path(__file__).parents[1] / "envs"), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="icvar-tests")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    gc.set_threshold(100_000)  # Tracing makes so many objects that collections would take a tenth.
    # These compile sooner. XLA aborts on a flag that it lacks, hence the version.
    if config.option.markexpr not in AS_USERS_RUN and version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", " ".join(QUICKER))


def pytest_ignore_collect(collection_path, config):
    """The other files need packages that a GPU machine may lack."""
    if config.option.markexpr == "device" and collection_path.match("test_*.py"):
        return "mark.device" not in collection_path.read_text() or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all of a file's tests, since they share fixtures and programs."""
    for item in items:
        group = next((x for x in GROUPS if item.path.stem in GROUPS[x]), item.path.stem)
        item.add_marker(pytest.mark.xdist_group(group))


class Memory:
    """JAX keeps every trace and program, which over the whole suite is 8 GB a worker."""

    most = 1000e6  # bytes that a worker may carry into a test

    @staticmethod
    def held():
        import psutil

        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Or glibc would keep what is free.
        return psutil.Process().memory_info().rss

    @classmethod
    def limit(cls):
        import jax
        import psutil

        if psutil.Process().memory_info().rss > cls.most and cls.held() > cls.most:
            jax.clear_caches()
            gc.unfreeze()
            gc.collect()
            cls.most = max(cls.most, cls.held() + 400e6)  # Some cannot be freed.


def pytest_runtest_setup(item):
    """Before any fixture, so that a shared one does not inherit the last test's compiler."""
    import jax

    from icvar_jax.backend import cache

    cache.folder = None  # A command turns it on, and a stored trace would hide a test's patches.
    if item.config.option.markexpr != "device":  # Those are few.
        Memory.limit()
    # Collections would otherwise walk all the earlier tests' traces again.
    gc.collect()
    gc.freeze()
    # Most tests run for far less time than they compile, so their machine code is left rough.
    as_users_run = item.config.option.markexpr in AS_USERS_RUN
    quick = not (as_users_run or item.get_closest_marker("optimised"))
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)
