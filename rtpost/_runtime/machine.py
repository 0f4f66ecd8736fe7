"""The cores and the memory that this process may use, within a container's or a batch job's limits.

Linux sets those limits on control groups, and goes on reporting the whole machine elsewhere.
"""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_STATUS, _MEMINFO = Path("/proc/self/status"), Path("/proc/meminfo")
# By controller: a group's limit, and the parts of its memory that the system cannot reclaim.
_MEMORY_FILES = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}
_NEAR_LIMIT = 0.75  # the share of `ulimit -v` beyond which a failure is put down to memory
# What `spare_memory` holds back: this share of the memory, but at most so many bytes.
_MARGIN, _WIDEST_MARGIN = 0.04, 200e6


def cores() -> float:
    """How many cores the processes of this job have on this machine; a quota may be a fraction."""
    quotas = [
        *_group_limits("", "cpu.max"),
        *_group_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min([_allowed_cores(), *(quota / period for quota, period in quotas)])


def memory() -> int:
    """How many bytes of memory the processes of this job have on this machine."""
    limits = [*_group_limits("", "memory.max"), *_group_limits("memory", "memory.limit_in_bytes")]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *(limit for (limit,) in limits)])


def address_space() -> float:
    """How many bytes this process can fill under `ulimit -v` and `ulimit -d`.

    Libraries and threads count against those limits with far more than they fill.
    """
    sizes, room = _sizes(_STATUS), math.inf
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - max(sizes.get(name, 0) - sizes.get("VmRSS", 0), 0))
    return room


def has_neared_address_space_limit() -> bool:
    """Whether this process has ever taken most of what `ulimit -v` allows."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        limit != resource.RLIM_INFINITY and _sizes(_STATUS).get("VmPeak", 0) > _NEAR_LIMIT * limit
    )


def spare_memory() -> float:
    """How many more bytes the job can fill, with a margin, before the system kills a process."""
    machine = _sizes(_MEMINFO)
    rooms = [machine.get("MemAvailable", math.inf)]
    for controller, (file, names) in _MEMORY_FILES.items():
        for group in _control_groups(controller):
            with suppress(OSError, ValueError):
                limit, used = int((group / file).read_text()), _sizes(group / "memory.stat")
                rooms.append(limit - sum(used.get(name, 0) for name in names))
    return min(rooms) + machine.get("SwapFree", 0) - min(_MARGIN * memory(), _WIDEST_MARGIN)


def _sizes(table: Path) -> dict[str, int]:
    """The entries of one of Linux's tables of memory, in bytes."""
    with suppress(OSError):
        rows = re.findall(r"(?m)^(\w+):?\s+(\d+)( kB)?$", table.read_text(errors="replace"))
        return {name: int(number) * (1024 if unit else 1) for name, number, unit in rows}
    return {}


def _allowed_cores() -> int:
    """The number of cores on which this process or its launcher may be scheduled."""
    # A launcher may bind each rank to one core, and itself keeps the whole job's.
    with suppress(AttributeError, OSError):  # only Linux tells
        return len(os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid()))
    return os.cpu_count() or 1


def _group_limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in `files`, for each control group that sets a limit.

    In version 2 of the control groups, `controller` is the empty string.
    """
    for group in _control_groups(controller):
        with suppress(OSError, ValueError):  # no limit is no file, "max", or −1
            numbers = [int(word) for file in files for word in (group / file).read_text().split()]
            if numbers and min(numbers) > 0:
                yield numbers


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of the groups above it.

    A container may see only the topmost of them.
    """
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / controller / one for one in (own, *own.parents))
