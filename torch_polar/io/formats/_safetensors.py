"""safetensors files."""

from pathlib import Path

import safetensors
import safetensors.torch

from ..arrays import Branch, Listing, Refusal, StoredTensor, flatten
from ._torch import tensor_entry


def scan(path: Path) -> Listing:
    with safetensors.safe_open(path, framework="pt") as file:
        names = Branch(path, [(f".{name}", name) for name in file.keys()])  # noqa: SIM118
        # These tensors are views of the mapped file: nothing is read yet.
        return flatten(names, lambda name: tensor_entry(path, file.get_tensor(name), True))


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    if tensor.dtype == "complex128":
        raise Refusal("safetensors has no complex128 type; write .npy or .pt instead")
    safetensors.torch.save_file({"tensor": tensor.read()}, path)
