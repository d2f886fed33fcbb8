"""The codec for numcodecs, and so for Zarr's format 2."""

from typing import Any

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_contiguous_ndarray, ensure_ndarray, ndarray_copy

from ._chunks import Settings

__all__ = ["Tucker"]


class Tucker(Codec):
    """A lossy codec for Zarr format 2, which you pass as an array's compressor.

    It takes ``max_error``, ``max_abs_error``, ``ratio`` and ``fill_value``, as `encode` does.
    The limits hold for each chunk. Readers find it by its id, ``"torch_polar"``.

    Example:
        >>> codec, chunk = Tucker(max_abs_error=0.01), np.linspace(0, 1, 600).reshape(20, 30)
        >>> bool(abs(codec.decode(codec.encode(chunk)) - chunk).max() <= 0.01)
        True
    """

    codec_id = "torch_polar"

    def __init__(self, **settings: float | None) -> None:
        self._settings = Settings(**settings)

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **self._settings.configuration()}

    def __repr__(self) -> str:
        settings = self._settings.configuration().items()
        return f"Tucker({', '.join(f'{name}={value}' for name, value in settings)})"

    def encode(self, buf: Any) -> bytes:
        if isinstance(buf, bytes | bytearray):
            raise TypeError("Tucker takes an array, not bytes; put no other compressor before it")
        chunk = ensure_ndarray(buf)
        # Zarr reads the decoded memory as it lies, so its layout must come back too.
        layout = {"fortran": np.isfortran(chunk), "big_endian": chunk.dtype.str[0] == ">"}
        return self._settings.pack(chunk, {name: True for name in layout if layout[name]})

    def decode(self, buf: Any, out: Any = None) -> Any:
        chunk, layout = self._settings.unpack(ensure_contiguous_ndarray(buf).tobytes())
        dtype = chunk.dtype.newbyteorder(">" if layout.get("big_endian") else "<")
        chunk = np.asarray(chunk, dtype, "F" if layout.get("fortran") else "C")
        return ndarray_copy(chunk, out)
