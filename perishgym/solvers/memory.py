"""Whether a problem fits, decided before anything is allocated."""

from decimal import Decimal
from pathlib import Path

import jax
import psutil

from perishgym.errors import NotSolvableError
from perishgym.models.base import Model
from perishgym.solvers.backups import backup_for

_GIGABYTE = 10**9
_RUNTIME = 400_000_000  # Python, JAX and the compiler
_MOST_STATES = 2**31 - 1  # ranks are int32
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def estimate(model: Model, brute_force: bool = False) -> int:
    """The peak bytes of a solve, over all devices."""
    policies = model.periods * (2 if model.terminates else 6) * model.listing().size
    return _RUNTIME + 8 * backup_for(model, brute_force).working_numbers(model) + policies


def available() -> int:
    """The bytes that a solve may use: 80% of the devices' memory."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return int(0.8 * stats["bytes_limit"]) * jax.device_count()
    host = psutil.virtual_memory().total
    if _CGROUP_LIMIT.exists() and (limit := _CGROUP_LIMIT.read_text().strip()).isdigit():
        host = min(host, int(limit))
    return int(0.8 * host)  # every process builds the index tables whole


def _shown(number: Decimal) -> str:
    return f"{number:.2e}" if number >= 10**15 else f"{number:,.{int(number < 100)}f}"


def check_fits(model: Model, brute_force: bool = False, limit_gb: float | None = None) -> None:
    needed, size = estimate(model, brute_force), model.listing().size
    limit = available() if limit_gb is None else int(limit_gb * _GIGABYTE)
    if needed <= limit and size <= _MOST_STATES:
        return
    smaller = [name for name in ("max_position", "max_order") if name in model.parameters]
    advice = f"set a smaller {' or '.join(smaller)}" if smaller else "allow smaller orders"
    raise NotSolvableError(
        f"{model.name} has {_shown(Decimal(size * model.periods))} states here, and solving it "
        f"needs about {_shown(Decimal(needed) / _GIGABYTE)} GB of memory. The limit is "
        f"{_shown(Decimal(limit) / _GIGABYTE)} GB, and {_MOST_STATES:,} states a period. To make "
        f"it fit, {advice}, or shorten the shelf life or lead time. `evaluate` and `benchmark` "
        "work at any size, by simulation."
    )


def fits(model: Model, limit_gb: float | None = None) -> bool:
    try:
        check_fits(model, limit_gb=limit_gb)
    except NotSolvableError:
        return False
    return True
