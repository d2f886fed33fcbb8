"""Tensor files in, fit files out. No file that is read here can run code."""

from .._coordinates import Axis, Coordinates
from .arrays import StoredTensor
from .files import list_tensors, load_fit, open_tensor, read_tensor, save_fit

__all__ = [
    "Axis",
    "Coordinates",
    "StoredTensor",
    "list_tensors",
    "load_fit",
    "open_tensor",
    "read_tensor",
    "save_fit",
]
