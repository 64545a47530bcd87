import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# The command line would otherwise write compiled code to the user's cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
