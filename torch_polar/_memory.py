"""How much memory is left."""

from contextlib import suppress
from pathlib import Path

import psutil


def available_memory() -> int:
    """Bytes that can be allocated now, within the limits of the container and of the process."""
    process = psutil.Process()
    used, available = process.memory_info(), int(psutil.virtual_memory().available)
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", limit).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        available = min(available, space - used.vms)
    return max(0, available)
