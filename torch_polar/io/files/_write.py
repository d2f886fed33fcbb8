"""Writing arrays, whole or not at all."""

import errno
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._atomic import writing
from ..._text import size_text
from ..arrays import StoredTensor, require_memory
from ..formats import format_of, suffix_of, write, write_named

_WRITTEN_WHOLE = (".npz", ".mat", ".pt", ".safetensors")


def write_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write named NumPy arrays to a .npz or .mat file."""
    with writing(path, overwrite) as temporary:
        write_named(temporary, arrays, format_of(path))


def write_tensor(path: Path, tensor: StoredTensor, *, overwrite: bool) -> None:
    """Write an array in the format that the name stands for, slab by slab where that allows."""
    size = math.prod(tensor.shape) * tensor.dtype.itemsize
    if size > (free := shutil.disk_usage(path.resolve().parent).free):
        cause = f"the tensor takes {size_text(size)} and the disk has {size_text(free)} free"
        raise OSError(errno.ENOSPC, cause, str(path))
    if format_of(path) in _WRITTEN_WHOLE:
        require_memory(2 * size)
    with writing(path, overwrite) as temporary:
        write(temporary, tensor, suffix_of(path))
