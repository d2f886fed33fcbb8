"""Writing a file so that it appears whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block succeeds, and is removed if not.

    The temporary file exists, is empty, lies in the target's folder and has the target's suffix,
    so writers that choose a format by suffix, or append one, write where they are told.

    Raises:
        FileExistsError: If ``path`` exists, before or after the block, and not ``overwrite``.
    """
    if not overwrite and os.path.lexists(path):
        raise _error(errno.EEXIST, path)
    target = Path(os.path.realpath(path))  # write through a symbolic link, as open() does
    if target.is_dir():
        raise _error(errno.EISDIR, path)
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} is a device, pipe or socket; name a regular file")
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:  # name the file that the caller knows
        raise _error(error.errno or errno.EIO, path) from None
    try:
        # Some writers swap in a private file of their own, so note what the umask gave.
        mode = temporary.stat().st_mode
        yield temporary
        if temporary.stat().st_mode != mode:
            temporary.chmod(mode)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            temporary.replace(target)
        else:
            _claim(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """`atomic_path`, with every writer's way of meeting a full disk turned into an OSError."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        try:
            yield temporary
        except ValueError:
            raise
        except Exception as error:
            code = getattr(error, "errno", None) or getattr(error.__context__, "errno", None)
            cause = os.strerror(code) if code else str(error).partition("\n")[0]
            raise OSError(
                code or errno.EIO, f"{cause}; nothing was written", os.fspath(path)
            ) from error


def _claim(temporary: Path, target: Path) -> None:
    """Name the file ``target`` unless that exists. A hard link checks and names in one step."""
    try:
        os.link(temporary, target)
    except OSError:  # taken, or a file system without hard links
        if os.path.lexists(target):
            raise _error(errno.EEXIST, target) from None
        temporary.rename(target)


def _error(code: int, path: str | os.PathLike[str]) -> OSError:
    return OSError(code, os.strerror(code), os.fspath(path))
