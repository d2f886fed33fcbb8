"""Model files, checkpoints and transformers folders."""

from ._checkpoint import compress_checkpoint
from ._files import load_model, save_model
from ._folders import guard_folders
from ._format import describe_model_file

__all__ = [
    "compress_checkpoint",
    "describe_model_file",
    "guard_folders",
    "load_model",
    "save_model",
]
