"""Telling a user's own modules from installed ones, and one install of ours from another."""

import functools
import hashlib
import importlib.util
import sys
import sysconfig
from pathlib import Path

VERSION = "0.3.0"  # The build reads it here, so a checkout that is not installed has it too.


def package_of(module: str) -> str:
    return module.partition(".")[0]


def in_library(module: str) -> bool:
    return package_of(module) == "icvar_jax"


def is_shipped(module: str) -> bool:
    return package_of(module) in ("icvar_jax", "icvar_envs")


@functools.cache
def came_installed(package: str) -> bool:
    """Whether it is Python's own or lies in site-packages, and so is not being edited."""
    if not (file := getattr(sys.modules.get(package), "__file__", None)):
        return package in sys.stdlib_module_names
    return _is_installed(file)


def is_users(package: str) -> bool:
    """Whether it can be imported, and may be under edit."""
    if is_shipped(package):
        return False
    if package in sys.modules:
        return not came_installed(package)
    spec = importlib.util.find_spec(package)
    if spec is None:
        return False
    places = spec.submodule_search_locations or [str(spec.origin)] * spec.has_location
    return bool(places) and not any(map(_is_installed, places))


def _is_installed(file: str) -> bool:
    in_site = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(in_site) or Path(file).is_relative_to(sysconfig.get_path("stdlib"))


@functools.cache
def version() -> str:
    """Two installs from git may have one number, so the source counts too."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    python = "{}.{}".format(*sys.version_info)
    return f"icvar-jax {VERSION} ({digest.hexdigest()[:8]}) on Python {python}"
