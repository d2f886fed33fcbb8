"""The public entry to distillation: split the data, pick a rate, train, and keep the best."""

import math
import numbers
import random
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import no_autocast
from ..compression import Comparison, compare_outputs, evaluating
from ..compression.calibration import Batch, QuickLinear, tracker
from ..layers import check_model, copy_with
from ._data import NOT_FINITE, TOO_FEW, split_batches
from ._report import DistillationReport
from ._signals import Signals, Teacher, block_names, signals_of
from ._training import Objective, train, working_copy
from ._trials import choose

_FEWEST_TRIAL_STEPS, _MOST_TRIAL_STEPS, _TRIAL_SHARE = 16, 32, 0.06
_TRIAL_CHECKS = 12  # batches


def distill(
    small: nn.Module,
    original: nn.Module,
    batches: Iterable[Any] | Tensor,
    *,
    epochs: int = 1,
    lr: float | None = None,
    validation: Iterable[Any] | Tensor | None = None,
    progress: bool = False,
) -> tuple[nn.Module, DistillationReport]:
    """Train a copy of a compressed model towards its original, on unlabelled batches.

    The copy learns the original's outputs, and those of the blocks that the two models share. It is
    trained by :class:`StiefelPolarOptimizer`, so its factors stay orthonormal, and it is measured
    on held-out samples after each epoch. The best state is returned, trained or not.

    Args:
        small: The compressed model. It is not changed. Frozen parameters stay as they are, unless
            all are frozen.
        original: The model to imitate. It is not changed.
        batches: Inputs, in any form that :func:`compress` takes as calibration. Each batch is one
            step, and if there are fewer than 128 they are cut into smaller ones.
        epochs: How many times to go through the batches.
        lr: The peak rate, as a share of each tensor's root mean square. By default it is chosen by
            short trials.
        validation: The batches to judge by. By default up to an eighth of ``batches`` is held out.
        progress: Draw progress bars on standard error.

    Returns:
        A model with the layers, devices, dtypes, mode and frozen flags of ``small``, and a report.

    Example:
        >>> import torch, torch_polar as tp
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, 16))
        >>> small, _ = tp.compress(model, rank=(4, 4))
        >>> better, report = tp.distill(small, model, torch.randn(1024, 2) @ torch.randn(2, 16))
        >>> report.output_error < report.output_error_before
        True
    """
    _check_arguments(small, original, epochs, lr)
    track = tracker(progress)
    devices = sorted(
        {p.device.index for x in (small, original) for p in x.parameters() if p.is_cuda}
    )
    with torch.inference_mode(False), no_autocast(), torch.random.fork_rng(devices):
        result, student = copy_with(small, {}), working_copy(small)
        with evaluating(original), evaluating(result), QuickLinear():
            training, held_out = split_batches(original, batches, validation)
            shared = set(block_names(original))
            teacher = Teacher(original, [name for name in block_names(small) if name in shared])
            checks = _evenly(held_out, _TRIAL_CHECKS)
            objective = Objective.starting_from(student, teacher, checks)
            before = best = _measure(result, teacher, track(held_out, "Measuring"))
            if before == Comparison() and validation is None:
                raise ValueError(TOO_FEW)
            if not math.isfinite(before.loss) or any(map(_has_nan, map(teacher, checks))):
                raise ValueError(NOT_FINITE)

            shuffle = random.Random(0).sample
            order = [batch for _ in range(epochs) for batch in shuffle(training, len(training))]
            length = min(_MOST_TRIAL_STEPS, int(_TRIAL_SHARE * len(order)))
            trial = order[: max(_FEWEST_TRIAL_STEPS, length)]
            objective = objective.whitened_on(student, _evenly(trial, _TRIAL_CHECKS))
            objective, lr = choose(student, objective, lr, trial, checks, track)

            kept, kept_steps, steps = _values_of(result), 0, 0
            run = train(student, objective, track(order, "Distilling"), len(order), lr, epochs > 1)
            for count, stepped in enumerate(run, 1):
                steps += stepped
                if count % len(training) == 0:
                    _assign(result, student.parameters())
                    if _is_better(found := _measure(result, teacher, held_out), best):
                        best, kept, kept_steps = found, _values_of(result), steps
            _assign(result, kept)

    notes = []
    if steps < len(order):
        notes.append(
            f"{len(order) - steps:,} steps were skipped, as their gradients were not finite."
        )
    if not kept_steps:
        notes.append(
            "Training did not help, so the model is as it was; give more data, or a lower lr."
        )
    return result, DistillationReport(
        *best, *before, float(lr), objective.blockwise, kept_steps, tuple(notes)
    )


def _check_arguments(small: Any, original: Any, epochs: Any, lr: Any) -> None:
    check_model(small)
    if not isinstance(original, nn.Module):
        raise TypeError(f"original must be a torch.nn.Module, got {type(original).__name__}")
    if not isinstance(epochs, numbers.Integral) or isinstance(epochs, bool) or epochs < 1:
        raise ValueError(f"epochs must be a positive integer, got {epochs!r}")
    if lr is not None and not (isinstance(lr, numbers.Real) and 0 < float(lr) < math.inf):
        raise ValueError(f"lr must be a positive number, or None to choose one, got {lr!r}")
    if next(small.parameters(), None) is None:
        raise ValueError("small has no parameters to train")


def _measure(model: nn.Module, teacher: Teacher, batches: Iterable[Batch]) -> Comparison:
    return compare_outputs(
        (signals_of(model, batch, ()).outputs, teacher(batch).outputs) for batch in batches
    )


def _is_better(new: Comparison, old: Comparison) -> bool:
    rounding = 0 if old.divergence is None else 1e-7  # of a divergence in single precision
    return new.loss < old.loss - rounding


def _has_nan(signals: Signals) -> bool:
    return any(output.values.isnan().any() for output in signals.outputs)


def _evenly(batches: Sequence[Batch], count: int) -> Sequence[Batch]:
    return batches[:: math.ceil(len(batches) / count)]


def _values_of(model: nn.Module) -> list[Tensor]:
    return [parameter.detach().to("cpu", copy=True) for parameter in model.parameters()]


def _assign(model: nn.Module, values: Iterable[Tensor]) -> None:
    for parameter, value in zip(model.parameters(), values, strict=True):
        parameter.detach().copy_(value)
