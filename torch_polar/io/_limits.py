"""What a file may ask of us, and how a refusal is worded."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .._text import plain, size_text

MAX_ORDER = 32
MAX_DEPTH = 32
MAX_ENTRIES = 100_000
# Deflate cannot expand further, so an archive that claims more is lying.
MAX_EXPANSION = 1032


class Refusal(ValueError):
    """A reason not to read a file, worded to follow the file's name."""


def damaged(cause: str) -> Refusal:
    return Refusal(f"the file is truncated or damaged ({cause}); copy or save it again")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on bad bytes into one line that names the file."""
    try:
        yield
    except Refusal as error:
        raise ValueError(plain(f"{path}: {error}")) from None
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise ValueError(plain(f"{path}: {damaged(cause)}")) from error


def available_memory() -> int:
    """Bytes that can be allocated now, within the container's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
            available = min(available, allowed - psutil.Process().memory_info().rss)
    return available


def require_memory(needed: int, remedy: str = "save it as .npy or HDF5, which stream") -> None:
    # Asking the system costs more than a small array does.
    if needed > 2**20 and needed > (available := available_memory()):
        raise Refusal(
            f"the data need {size_text(needed)} of memory and {size_text(available)} is "
            f"available; {remedy}"
        )


def check_nesting(depth: int, entries: int) -> None:
    if depth > MAX_DEPTH:
        raise Refusal(f"it nests more than {MAX_DEPTH} levels deep; save the tensor on its own")
    if entries > MAX_ENTRIES:
        raise Refusal(f"it has more than {MAX_ENTRIES:,} entries; save the tensor on its own")
