"""How much memory a computation aims for, and how much it may never exceed."""

import os

import jax

from icvar_jax.backend.devices import cpu_layout, platform

# A CPU is fastest on chunks that fit its cache; an accelerator wants them large.
_CPU_BUDGET = 4 * 2**20
_HOST_LIMIT = 4 * 2**30  # bytes, which leaves room on a laptop
_CHUNKS_IN_LIMIT = 8  # Each level of a tree holds one.


def _device_bytes() -> int | None:
    """An accelerator's memory, or None on a CPU."""
    if cpu_layout():
        return None
    return (jax.local_devices(backend=platform())[0].memory_stats() or {}).get(
        "bytes_limit", 8 * 2**30
    )


def chunk_bytes(memory_budget: int | None) -> int:
    """The working memory to aim for in one chunk."""
    if memory_budget is not None:
        return memory_budget
    return _CPU_BUDGET if cpu_layout() else memory_limit() // _CHUNKS_IN_LIMIT


def memory_limit() -> int:
    """The most that one computation may take."""
    if setting := os.environ.get("ICVAR_MEMORY_LIMIT_GB"):
        try:
            return int(float(setting) * 2**30)
        except (ValueError, OverflowError):
            raise ValueError(f"ICVAR_MEMORY_LIMIT_GB must be a number, got {setting!r}.") from None
    device = _device_bytes()
    return _HOST_LIMIT if device is None else device // 2


def check_memory(needed: float, what: str, fix: str) -> None:
    """Refuse work that cannot be divided and would take more than the limit."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.1f} GB at once, over the limit of "
            f"{limit / 2**30:.1f} GB. {fix} Or raise the limit with ICVAR_MEMORY_LIMIT_GB."
        )
