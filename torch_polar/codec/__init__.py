"""Tensors to bytes within an error, by a quantised and entropy-coded Tucker form."""

from ._container import MAGIC
from ._decode import PackedTensor, decode
from ._encode import encode, encode_file
from ._errors import DamagedError, OutOfReachError

__all__ = [
    "MAGIC",
    "DamagedError",
    "OutOfReachError",
    "PackedTensor",
    "decode",
    "encode",
    "encode_file",
]
