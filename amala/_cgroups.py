"""The limits that Linux's control groups set on this process. A batch system sets them on an ancestor of its group."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/proc/self/mountinfo")
# Of version 2 and then 1: the files of a limit and of the usage, and the counters of the file cache.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory.high", "memory.current", ("active_file", "inactive_file")),  # beyond it the kernel throttles
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def memory_left() -> Iterator[int]:
    """Under each limit, in bytes."""
    for folder in _enclosing("memory"):
        for limit, usage, caches in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # of the other version, or "max" for no limit
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counters = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield room + sum(int(counters.get(cache, 0)) for cache in caches)  # the cache gives way


def processor_quotas() -> Iterator[int]:
    """In cores, rounded up."""
    for folder in _enclosing("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _enclosing(controller: str) -> Iterator[Path]:
    """The folders of its group and of those above, as far as they are mounted."""
    try:
        memberships, mounts = (path.read_text(errors="replace").splitlines() for path in (_MEMBERSHIP, _MOUNTS))
    except OSError:
        return
    groups = {own: name for _, listed, name in (x.split(":", 2) for x in memberships) for own in listed.split(",")}
    for line in mounts:
        (_, _, _, root, place, *_), (kind, *_, options) = map(str.split, line.split(" - ", 1))
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            group = PurePosixPath(groups.get("" if kind == "cgroup2" else controller, root))
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()  # in a container
            yield from (Path(place, level) for level in (below, *below.parents))
