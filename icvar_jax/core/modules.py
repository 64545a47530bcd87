"""Telling a user's own modules from installed ones."""

import functools
import sys
import sysconfig
from pathlib import Path


def package_of(module: str) -> str:
    return module.partition(".")[0]


@functools.cache
def came_installed(package: str) -> bool:
    """Whether it is Python's own or lies in site-packages, and so is not being edited."""
    if not (file := getattr(sys.modules.get(package), "__file__", None)):
        return package in sys.stdlib_module_names
    in_site = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(in_site) or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
