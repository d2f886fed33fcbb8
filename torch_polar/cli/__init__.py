"""The ``torch-polar`` command. torch is imported only once a command has work for it."""

from ._main import main

__all__ = ["main"]
