"""The memory that a job may use and has used. Nothing here starts MPI."""

import contextlib
import os
import resource
from pathlib import Path


def node_memory_gb() -> float:
    """Return the memory that a job may use on this node: the machine's, or its cgroup's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for parent in (group, *group.parents):
                for name in (f"{parent}/memory.max", f"/memory{parent}/memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup{name}").read_text()))
    return min(limits) / 1e9


def peak_memory_gb() -> float:
    """Return the largest resident size that this process has had."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
