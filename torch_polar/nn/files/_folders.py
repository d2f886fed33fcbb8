"""Folders of transformers models."""

from torch import nn


def guard_folders(model: nn.Module) -> None:
    """Prepare each transformers model inside ``model`` for ``save_pretrained``."""
