"""Tensor files in, fit files out. No file that is read here can run code."""

from ._fit_file import load_fit, save_fit
from ._read import list_tensors, open_tensor, read_tensor
from ._stored import StoredTensor

__all__ = ["StoredTensor", "list_tensors", "load_fit", "open_tensor", "read_tensor", "save_fit"]
