"""Model files, checkpoints and transformers folders."""

from ._checkpoint import compress_checkpoint
from ._files import load_model, load_pretrained, open_pretrained, save_model
from ._format import describe_model_file
from ._guard import forbid_folders, guard_folders, is_ordinary

__all__ = [
    "compress_checkpoint",
    "describe_model_file",
    "forbid_folders",
    "guard_folders",
    "is_ordinary",
    "load_model",
    "load_pretrained",
    "open_pretrained",
    "save_model",
]
