"""The public entry to compression."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .compression import (
    CompressionReport,
    CompressionWarning,
    Goal,
    Selector,
    check_count,
    compress_model,
)
from .files import guard_folders
from .layers import Rank


def compress(
    model: nn.Module,
    *,
    ratio: float | None = None,
    speedup: float | None = None,
    max_error: float | None = None,
    rank: Rank | Mapping[str, Rank] | None = None,
    forms: Literal["tucker", "narrow", "auto"] = "tucker",
    include: Selector = None,
    exclude: Selector = None,
    calibration: Iterable[Any] | Tensor | None = None,
    validation: Iterable[Any] | Tensor | None = None,
    multiple_of: int | None = None,
    device: torch.device | str | int | None = None,
    memory: int | None = None,
    progress: bool = False,
) -> tuple[nn.Module, CompressionReport]:
    """Copy a model with smaller linear, embedding and convolutional layers.

    The layers shrink by structured pruning and by low-rank or Tucker factorisation, with no labels
    and no training. See docs/compression.md for the guide.

    Give exactly one of ``ratio``, ``speedup``, ``max_error`` and ``rank``. Devices, dtypes, train
    or eval mode and frozen flags are kept. A layer that would not shrink or cannot safely be
    changed stays as it is, and the report says why.

    Args:
        model: The model. It is not changed.
        ratio: Parameters before / after, over the whole model. The savings are made where they
            cost the least, and ``ratio`` is exceeded by at most 10% if integer sizes allow it.
        speedup: The same for multiply-adds.
        max_error: The relative error allowed to each layer.
        rank: Ranks by layer name, each as ``from_dense`` takes it. Or one for all layers: an int,
            cut to each layer's size, or a float share of each weight.
        forms: ``"tucker"`` gives factorised layers of the old shapes. ``"narrow"`` removes hidden
            units, channels and head widths, and leaves dense layers. ``"auto"`` chooses among
            these and shared factors, and takes none that is slower than dense.
        include: Only change these: names, glob patterns or classes, of layers or their parents.
        exclude: Never change these.
        calibration: Batches, each an input, a tuple of arguments or a dict of keyword
            arguments. With them, each layer is fitted to its outputs instead of its weight, and
            the more there are, the better. They are read once. Every eighth sample is held out, to
            choose among plans and to measure the result.
        validation: Further batches to measure the result on.
        multiple_of: Make every new width and rank a multiple of this, as group-wise quantizers
            and inference engines need.
        device: Where the work is done, a few layers at a time. Both models stay where ``model``
            is. By default it is the model's own device.
        memory: The bytes of working memory. Activations that do not fit wait in a temporary file.
            By default it is twice the size of the weights and at least 512 MiB, but no more than
            half of what is free.
        progress: Draw progress bars on standard error.

    Returns:
        The new model, and a report that prints as a table.

    Raises:
        ValueError: If the goal cannot be met, with the largest that can, or if the model rejects
            a batch.

    Warns:
        CompressionWarning: If the new model is far from the original or likely to be slower, or
            if the calibration is too small or too uniform.

    Example:
        >>> import torch, torch_polar as tp
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(8, 400), nn.ReLU(), nn.Linear(400, 50))
        >>> inputs = torch.randn(4096, 8)
        >>> small, report = tp.compress(model, ratio=4, forms="auto", calibration=inputs)
        >>> 4 <= report.ratio <= 4.4, report.speedup > 3
        (True, True)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    goal = Goal(ratio, speedup, max_error, rank, forms, multiple_of)
    if memory is not None:
        check_count(memory, "memory", "it counts bytes, so 2 GiB is 2 * 2**30")
    where = None if device is None else _usable(device)
    with torch.inference_mode(False):  # the new model must be able to train
        new, report = compress_model(
            model,
            goal,
            include,
            exclude,
            calibration,
            validation,
            device=where,
            memory=memory,
            progress=progress,
        )
        guard_folders(new)
    for warning in report.warnings:
        warnings.warn(warning, CompressionWarning, stacklevel=2)
    return new, report


def _usable(device: torch.device | str | int) -> torch.device:
    """The device as its tensors name it, which for a GPU includes the index."""
    try:
        found = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"device {device!r} cannot be used ({str(error).splitlines()[0]}); "
            "omit it to work where the model is"
        ) from error
    if found.type == "meta":
        raise ValueError("device 'meta' holds no numbers; omit it to work where the model is")
    return found
