"""What another library is doing right now, read from the call stack.

Each of these acts on parameters with no hook and no argument that would tell. If one of the
functions named here is renamed, the answer becomes "no", and a test with that library fails.
"""

import itertools
import sys
from collections.abc import Iterator
from types import FrameType

from torch import nn


def _is_in(frame: FrameType, *packages: str) -> bool:
    return frame.f_globals.get("__name__", "").startswith(packages)


def users_stack_level() -> int:
    """The ``stacklevel`` at which the caller's warning names a line outside torch and us."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and _is_in(frame, "torch.", "torch_polar."):
        level, frame = level + 1, frame.f_back
    return level


def _frames(package: str, function: str, reach: int | None = None) -> Iterator[FrameType]:
    """The running calls of a package's function, among the nearest ``reach`` callers."""
    frame: FrameType | None = sys._getframe(3)  # past the question, and our code that asks it
    for _ in itertools.islice(itertools.count(), reach):
        if frame is None:
            return
        if frame.f_code.co_name == function and _is_in(frame, package):
            yield frame
        frame = frame.f_back


def accelerate_is_moving_a_parameter() -> bool:
    """Whether the caller is accelerate, which rebuilds a parameter as ``type(p)(values)``."""
    return any(_frames("accelerate.", "set_module_tensor_to_device", reach=1))


def torch_is_wrapping_a_parameter() -> bool:
    """Whether the caller is the constructor of ``nn.Parameter``."""
    return any(_frames("torch.nn.parameter", "__new__", reach=1))


def transformers_is_resizing() -> bool:
    """Whether ``resize_token_embeddings`` is running, which swaps the head for a new layer."""
    return any(_frames("transformers.", "resize_token_embeddings"))


def checkpoint_is_creating_state() -> bool:
    """Whether ``torch.distributed.checkpoint`` is faking a step, only to get empty state."""
    return any(_frames("torch.distributed.checkpoint", "_init_optim_state"))


def model_being_loaded() -> nn.Module | None:
    """The module whose ``load_state_dict`` is running."""
    frame = next(_frames("torch.nn.modules.module", "load_state_dict"), None)
    return None if frame is None else frame.f_locals["self"]
