"""Saving a compressed model, and loading it onto a dense one."""

import errno
import os
import re

from torch import nn

from ..layers import check_model
from . import _format
from ._configs import adopt_widths, widths_of
from ._contents import Mismatch, contents_of, rebuild
from ._folders import read_folder
from ._format import FilePath, ModelFile, key_of
from ._guard import guard_folders

# What DataParallel and DistributedDataParallel put before a key, and torch.compile anywhere in it.
_WRAPPERS = re.compile(r"^((module|_orig_mod)\.)+|(?<=\.)_orig_mod\.")


def save_model(model: nn.Module, path: FilePath) -> None:
    """Write a model's state, its ranks and its narrowed widths to a safetensors file.

    Args:
        model: Any module, compressed or not.
        path: The file to write. It appears whole or not at all, and replaces one of the same name.

    Example:
        >>> import tempfile, torch, torch_polar as tp
        >>> small = torch.nn.Sequential(tp.nn.TuckerLinear(64, 32, 4))
        >>> dense = torch.nn.Sequential(torch.nn.Linear(64, 32))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tp.save_model(small, f"{folder}/small.safetensors")
        ...     tp.load_model(dense, f"{folder}/small.safetensors")[0].rank
        (4, 4)
    """
    check_model(model)
    file = contents_of(model)
    if file.narrowed:
        file.configs = widths_of(model)
    _format.write(path, file, overwrite=True)


def load_model(dense_model: nn.Module, path: FilePath) -> nn.Module:
    """Copy a model with the layers and the state in a model file. Nothing is fitted again.

    Where a layer cannot be replaced, it stays dense and gets the stored weight multiplied out.
    That happens with files that ``torch-polar compress`` made without seeing the model's code.
    See :func:`save_model` for an example.

    Args:
        dense_model: The architecture, with any weights. It is not changed, and it sets the result's
            devices, dtypes, train or eval mode and frozen flags.
        path: A file from :func:`save_model` or ``torch-polar compress``. It can run no code.

    Raises:
        ValueError: If the file is damaged, of a later version, or of another architecture.
    """
    check_model(dense_model)
    file = _named_as_in(dense_model, _format.read(path))
    try:
        model = rebuild(dense_model, file)
    except Mismatch as error:
        raise ValueError(f"{error}; build the model that the file was made from") from None
    adopt_widths(model, file.configs)
    guard_folders(model)
    return model


def _named_as_in(model: nn.Module, file: ModelFile) -> ModelFile:
    """The file under the model's names, where either was wrapped and the other was not."""
    names = [name for name, _ in model.named_modules(remove_duplicate=False)]
    owners = {key.rpartition(".")[0] for key in file.state if ".factors." not in f".{key}"}
    if owners <= set(names):
        return file

    def bare(name: str) -> str:
        return _WRAPPERS.sub("", f"{name}.")[:-1]

    modules = {bare(name): name for name in names}  # the innermost of each, which comes last

    def rename(key: str) -> str:
        parts = bare(key).split(".")
        depth = next(n for n in range(len(parts), -1, -1) if ".".join(parts[:n]) in modules)
        module, rest = modules[".".join(parts[:depth])], ".".join(parts[depth:])
        return key_of(module, rest) if rest else module

    return file.renamed(rename)


def load_pretrained(folder: FilePath) -> nn.Module:
    """Open a transformers model that ``save_pretrained`` wrote, compressed or not.

    The dense weights of a compressed model are never built. The model is on the CPU, in eval mode,
    with the dtypes that it was saved with.

    Args:
        folder: The folder. No code in it is run.

    Raises:
        FileNotFoundError: If there is no such folder, or it has no config.
        ValueError: If the folder is damaged, or its model is not one of transformers' own.

    Example:
        >>> import tempfile, transformers, torch_polar as tp
        >>> config = transformers.GPT2Config(n_embd=32, n_head=2, n_layer=1)
        >>> small, _ = tp.compress(transformers.GPT2Model(config), rank={"h.0.mlp.c_fc": 4})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     small.save_pretrained(folder)
        ...     load_pretrained(folder).h[0].mlp.c_fc.rank
        (4, 4)
    """
    if not os.path.isdir(folder):
        remedy = "no such folder; name one that save_pretrained wrote"
        raise FileNotFoundError(errno.ENOENT, remedy, os.fspath(folder))
    return open_pretrained(folder)


def open_pretrained(source: FilePath) -> nn.Module:
    """:func:`load_pretrained` for a folder or a Hugging Face name."""
    model = read_folder(source)
    guard_folders(model)
    return model
