"""Find how much memory and how many cores may be used, also in a container."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# The files with a control group's limit and its use, and the entry for the file cache that it can
# drop. The first are those of cgroup v2, and the second those of v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# The files that together hold a quota and its period, likewise.
_QUOTA_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")


def free_memory(root: Path = Path("/")) -> float:
    """Return the least number of bytes that the machine, any control group or `ulimit` leaves."""
    rooms: list[float] = [psutil.virtual_memory().available]
    for group in _groups(root, "memory"):
        for limit, used, droppable in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                room = int((group / limit).read_text()) - int((group / used).read_text())
                rooms.append(room + _statistic(group, droppable))
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            rooms.append(cap - psutil.Process().memory_info().vms)
    return max(min(rooms), 0)


def available_threads(root: Path = Path("/")) -> int:
    """Return the number of cores that the process may run on, or its quota if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _quota(root)))


@cache
def _quota(root: Path) -> float:
    quotas = [math.inf]
    for group in _groups(root, "cpu"):
        for names in _QUOTA_FILES:
            # No limit is written as "max" or as -1.
            with suppress(OSError, ValueError):
                quota, period = " ".join((group / name).read_text() for name in names).split()
                quotas += [int(quota) / int(period)] * (int(quota) > 0)
    return min(quotas)


def _statistic(group: Path, name: str) -> int:
    with suppress(OSError, ValueError):
        words = (group / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    return 0


@cache
def _groups(root: Path, controller: str) -> list[Path]:
    """List the folders of this process's control group and of all above it. Each may set limits."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        mounts = list(_mounts(root, controller))
    except (OSError, ValueError):
        return []
    folders = []
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        kind = "cgroup2" if not controllers else "cgroup"
        if controllers and controller not in controllers.split(","):
            continue
        for _, top, place in (mount for mount in mounts if mount[0] == kind):
            # A container sees only the part of the tree that is mounted in it.
            group_path = PurePosixPath(path)
            below = (
                group_path.relative_to(top) if group_path.is_relative_to(top) else PurePosixPath()
            )
            folders += [root / place.lstrip("/") / part for part in (below, *below.parents)]
    return folders


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, str, str]]:
    """Yield each mount's file system, the group at its top, and its place."""
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not system:
            continue
        kind, options = system[0], system[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            yield kind, mount[3], mount[4]
