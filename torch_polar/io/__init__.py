"""Tensor files in, fit files and packed tensors out. No file that is read here can run code."""

from .._coordinates import Axis, Coordinates
from ..codec import PackedTensor, decode, encode, encode_file
from .arrays import StoredTensor
from .files import list_tensors, load_fit, open_tensor, read_tensor, save_fit

__all__ = [
    "Axis",
    "Coordinates",
    "PackedTensor",
    "StoredTensor",
    "decode",
    "encode",
    "encode_file",
    "list_tensors",
    "load_fit",
    "open_tensor",
    "read_tensor",
    "save_fit",
]
