"""What a file may ask of us, and how a refusal is worded."""

import errno
import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._memory import available_memory
from ..._text import plain, size_text

MAX_ORDER = 32
MAX_DEPTH = 32
MAX_ENTRIES = 100_000
# Deflate cannot expand further, so an archive that claims more is lying.
MAX_EXPANSION = 1032
# Unwritten chunks read as a fill value, so a tiny file can declare any size.
_ALWAYS_BELIEVED = 2**26
_MAX_GROWTH = 10_000
# How torch, HDF5 and the system say that an allocation or a mapping failed.
_NO_MEMORY = re.compile(r"(can't|cannot) allocate memory|allocation failed|bad_alloc", re.I)
_SYSTEM_FAULTS = (errno.EIO, errno.EMFILE, errno.ENFILE)


class Refusal(ValueError):
    """A reason not to read a file, worded to follow the file's name."""


def damaged(cause: str) -> Refusal:
    return Refusal(f"the file is truncated or damaged ({cause}); copy or save it again")


def explain(error: Exception) -> str:
    """Why bytes could not be read. An error that is no fault of theirs is raised again."""
    if isinstance(error, Refusal):
        return str(error)
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        raise MemoryError from error
    system = getattr(error, "errno", None) in _SYSTEM_FAULTS
    if system or isinstance(error, FileNotFoundError | PermissionError):
        raise error
    return str(damaged(str(error).strip().partition("\n")[0][:200] or type(error).__name__))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on bad bytes into one line that names the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, NamedRefusal):  # from a file that this one is made of
            raise
        try:
            cause = explain(error)
        except MemoryError:
            raise MemoryError(
                plain(
                    f"{path}: the memory or the address space ran out while reading it; free "
                    "some, raise the limit (ulimit -v), or stream with a smaller --memory"
                )
            ) from error
        raise NamedRefusal(plain(f"{path}: {cause}")) from (
            None if isinstance(error, Refusal) else error
        )


class NamedRefusal(ValueError):
    """A refusal that already names its file, so `reading` lets it pass."""


def optional(package: str, purpose: str) -> Any:
    """Import a library of the ``formats`` extra."""
    try:
        return importlib.import_module(package)
    except MemoryError:
        raise
    except Exception as error:  # a broken installation is no fault of the file
        absent = isinstance(error, ImportError) and error.name == package
        state = "is not installed" if absent else f"does not load ({error})"
        raise Refusal(
            f"{purpose} needs {package}, which {state}; run pip install {package}"
        ) from None


def require_memory(needed: int, remedy: str = "save it as .npy or HDF5, which stream") -> None:
    # Asking the system costs more than a small array does.
    if needed > 2**20 and needed > (available := available_memory()):
        raise Refusal(
            f"the data need {size_text(needed)} of memory and {size_text(available)} is "
            f"available; {remedy}"
        )


def overstated(claimed: int, held: int) -> str | None:
    """Words for compressed data whose size is beyond belief, or None."""
    if claimed > max(_ALWAYS_BELIEVED, _MAX_GROWTH * held):
        return f"claims {size_text(claimed)} and holds {size_text(held)}"
    return None


def check_nesting(depth: int, entries: int) -> None:
    if depth > MAX_DEPTH:
        raise Refusal(f"it nests more than {MAX_DEPTH} levels deep; save the tensor on its own")
    if entries > MAX_ENTRIES:
        raise Refusal(f"it has more than {MAX_ENTRIES:,} entries; save the tensor on its own")
