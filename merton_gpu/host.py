"""How much memory and how many cores this process may use."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_WHEN_UNKNOWN = 8 * 2**30


def available_bytes() -> int:
    """The least of the machine's memory, a container's limit and an address-space limit."""
    if sys.platform == "win32":
        return _WHEN_UNKNOWN
    import resource

    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        bounds.append(address_space)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path(limit).read_text()))
    return min(bounds)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
