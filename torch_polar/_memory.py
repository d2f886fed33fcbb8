"""How much memory is left."""

from contextlib import suppress
from pathlib import Path

import psutil


def available_memory() -> int:
    """Bytes that can be allocated now, within the container's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
            available = min(available, allowed - psutil.Process().memory_info().rss)
    return available
