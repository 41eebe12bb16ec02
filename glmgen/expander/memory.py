"""Refuse a Hessian or a result that memory cannot hold, before any of it is made."""

import contextlib
import os
from functools import cache
from pathlib import Path

from glmgen.errors import DataError

# A Newton step holds the Hessian, a partial sum, a scaled copy and a factor.
_WORKING_COPIES = 4
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_bytes() -> float:
    """The machine's memory, or the limit of the container or the process if that is lower."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def hessian_fits(size: int) -> bool:
    """Whether there is room to work with a dense Hessian of `size` coefficients."""
    return _WORKING_COPIES * 8 * size**2 <= memory_bytes()


def require_room_for_hessian(size: int) -> None:
    if not hessian_fits(size):
        raise DataError(
            f"the Hessian of {size:,} coefficients takes {8e-9 * size**2:,.1f} GB and a Newton step needs "
            f"{_WORKING_COPIES} such matrices, but there are {1e-9 * memory_bytes():,.1f} GB of memory. "
            "Use method='newton-cg', which never forms the Hessian"
        )


def require_room(doubles: float, what: str) -> None:
    if 8 * doubles > memory_bytes():
        raise DataError(
            f"{what} would fill {8e-9 * doubles:,.1f} GB, but there are {1e-9 * memory_bytes():,.1f} GB of memory"
        )
