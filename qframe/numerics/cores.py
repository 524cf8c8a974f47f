"""How many cores this process may keep busy."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS_INFO = Path("/proc/self")


def cores() -> int:
    """The cores that this process may run on, or its container's CPU quota if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    visible = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(visible, _cpu_quota(PROCESS_INFO)))


@functools.cache
def _cpu_quota(process_info: Path) -> float:
    """The tightest limit, in cores, of this process's control groups. Infinite if there is none."""
    try:
        return min(map(_group_quota, _group_folders(process_info)), default=math.inf)
    except (OSError, ValueError):  # Not Linux, or no /proc.
        return math.inf


def _group_folders(process_info: Path) -> Iterator[Path]:
    """The folders of the process's CPU control group and of its ancestors, which limit it too.

    The two files are described in cgroups(7) and proc(5).
    """
    groups = {}
    for line in os.fsdecode((process_info / "cgroup").read_bytes()).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in os.fsdecode((process_info / "mountinfo").read_bytes()).splitlines():
        mount, _, file_system = line.partition(" - ")
        if (kind := file_system.partition(" ")[0]) not in groups:
            continue
        # A container has only its own part of the hierarchy mounted, from `root` down.
        root, mount_point = map(_unescaped, mount.split()[3:5])
        if groups[kind].is_relative_to(root):
            below = groups[kind].relative_to(root)
            yield from (Path(mount_point, part) for part in (below, *below.parents))


def _unescaped(field: str) -> str:
    """mountinfo writes a space or a backslash in a path by its octal code."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _group_quota(folder: Path) -> float:
    """Quota over period, from the file of cgroup v2 or the two of v1. No limit is `max` or -1."""
    for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf
