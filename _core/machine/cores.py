"""The number of processor cores that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIPS = Path("/proc/self/cgroup")
"""Linux lists the control groups of a process here, as lines "number:controllers:path"."""


def usable_cores() -> int:
    """Return the number of cores that the CPU affinity and any container's CPU quota allow.

    A quota is rounded up to whole cores.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *_rounded_quotas()])


@cache
def _rounded_quotas() -> tuple[int, ...]:
    """Return the CPU quotas in whole cores. Their files are slow to read, so they are read once."""
    return tuple(math.ceil(quota) for quota in _cpu_quotas())


def _cpu_quotas() -> Iterator[float]:
    """Yield each CPU quota that applies to this process, in cores."""
    for group in _control_groups():
        # A system has the files of only one of the two versions of cgroups, and a group may have no
        # quota. Both cases raise errors that are ignored.
        with suppress(OSError, ValueError):  # version 2
            quota, period = (_CGROUP_ROOT / group / "cpu.max").read_text().split()
            yield _in_cores(quota, period)
        with suppress(OSError, ValueError):  # version 1
            folder = _CGROUP_ROOT / "cpu" / group
            quota = (folder / "cpu.cfs_quota_us").read_text()
            period = (folder / "cpu.cfs_period_us").read_text()
            yield _in_cores(quota, period)


def _in_cores(quota: str, period: str) -> float:
    """Return quota/period. Raise ValueError for "max" and "-1", which mean no quota."""
    if int(quota) <= 0 or int(period) <= 0:
        raise ValueError("there is no quota")
    return int(quota) / int(period)


def _control_groups() -> set[PurePosixPath]:
    """Return the process's control groups for the CPU and all their parents, as relative paths.

    The root is always included, because a container usually sees its own group as the root.
    """
    groups = {PurePosixPath()}
    with suppress(OSError, ValueError):
        for line in _CGROUP_MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            is_version_2 = not controllers
            if is_version_2 or "cpu" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                groups.update([group, *group.parents])
    return groups
