"""The codec for Zarr's format 3."""

import asyncio
from dataclasses import dataclass
from typing import Any

from zarr.abc.codec import ArrayBytesCodec

from ._chunks import Settings
from ._numbers import TYPE_NAMES

__all__ = ["Tucker"]


@dataclass(frozen=True, kw_only=True)
class Tucker(Settings, ArrayBytesCodec):
    """A lossy codec for Zarr format 3, which you pass as an array's ``serializer``.

    It takes ``max_error``, ``max_abs_error``, ``ratio`` and ``fill_value``, as `encode` does.
    The limits hold for each chunk. Readers find it by its name, ``"torch_polar"``.

    Example:
        >>> import numpy as np, zarr
        >>> x, codec = np.linspace(0, 1, 600).reshape(20, 30), Tucker(max_abs_error=0.01)
        >>> stored = zarr.create_array({}, data=x, serializer=codec, compressors=None)
        >>> bool(abs(stored[...] - x).max() <= 0.01)
        True
    """

    is_fixed_size = False

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Tucker":
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "torch_polar", "configuration": self.configuration()}

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        if (name := dtype.to_native_dtype().name) not in TYPE_NAMES:
            raise TypeError(f"Tucker packs numbers, not {name}; use another serializer here")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a packed chunk depends on its entries")

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        chunk = chunk_array.as_numpy_array()
        data = await asyncio.to_thread(self.pack, chunk, {}, chunk_spec.fill_value)
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        dtype = chunk_spec.dtype.to_native_dtype()
        expected = chunk_spec.shape, dtype.name
        chunk, _ = await asyncio.to_thread(self.unpack, chunk_bytes.to_bytes(), expected)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk.astype(dtype, copy=False))
