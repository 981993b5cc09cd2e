"""The processor, and how much memory and how many cores this process may use."""

import math
import os
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_WHEN_UNKNOWN = 8 * 2**30
_CGROUP = Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """The least of the machine's memory, a container's limit and an address-space limit."""
    if sys.platform == "win32":
        return _WHEN_UNKNOWN
    import resource

    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        bounds.append(address_space)
    return min([*bounds, *_memory_limits(_CGROUP)])


@cache
def _memory_limits(cgroup: Path) -> list[int]:
    """By either version of cgroups. Reading them takes as long as a small solve."""
    limits = []
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((cgroup / file).read_text()))
    return limits


def usable_cores() -> int:
    """The lesser of the cores this process may run on and a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas(_CGROUP)])


@cache
def _quotas(cgroup: Path) -> list[int]:
    """In whole cores, by either version of cgroups. No quota is written as "max" or −1."""
    quotas = []
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in (cgroup / file).read_text().split())
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return quotas


@cache
def processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1].strip()
    return platform.processor() or platform.machine()
