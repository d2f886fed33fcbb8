"""Moving the statistics of batch norms, so that their outputs keep their means and variances.

A least-squares fit varies less than what it stands for, and the ReLU after it then fires less
often. No later linear layer can undo that. See REPAIR (Jordan et al., 2023).
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._compat import BATCH_NORMS
from ..layers import widened
from .calibration import Calibration, Tape, address_of
from .forms import Record

_LARGEST_GAIN = 2
_QUIET = 0.02  # of a channel's variance in training; the calibration says little of a quieter one


class Correction(NamedTuple):
    """A layer's outputs y are to count as ``gain * y + shift``, channel by channel."""

    gain: Tensor
    shift: Tensor

    @classmethod
    def of(cls, record: Record, found: Sequence[Tensor], norm: Any) -> "Correction":
        """That which gives ``found`` the original variance, and the mean that was aimed at."""
        variance, _ = _moments([y for _, y in record.originals[: len(found)]])
        found_variance, found_mean = _moments(found)
        trained = widened(norm.running_var) + norm.eps
        gain = ((variance + _QUIET * trained) / (found_variance + _QUIET * trained)).sqrt()
        largest = (trained / norm.eps).sqrt().clamp_max(_LARGEST_GAIN)  # no negative variance
        gain = gain.clamp_min(1).minimum(largest).nan_to_num(1)
        return cls(gain, _mean(record.outputs) - gain * found_mean)

    def apply(self, y: Tensor) -> Tensor:
        gain, shift = (x.view(-1, *[1] * (y.dim() - 2)).to(y.dtype) for x in self)
        return torch.addcmul(shift, gain, y)

    def fold_into(self, norm: Any) -> None:
        variance = (widened(norm.running_var) + norm.eps) / self.gain.square() - norm.eps
        norm.running_var.copy_(variance.clamp_min(0))
        norm.running_mean.copy_((widened(norm.running_mean) - self.shift) / self.gain)


def norms_after_layers(calibration: Calibration) -> dict[str, str]:
    """For layers whose outputs go to a batch norm of their own and nowhere else, its name."""
    tapes = [*calibration.tapes, *calibration.held_out]
    found = [_norms_on(tape, calibration) for tape in tapes]
    return {
        name: norm for name, norm in found[0].items() if all(x.get(name) == norm for x in found)
    }


def _norms_on(tape: Tape, calibration: Calibration) -> dict[str, str]:
    norms: dict[object, str] = {
        address_of(module.running_mean): name
        for name, module in calibration.model.named_modules()
        if isinstance(module, BATCH_NORMS) and module.running_mean is not None
    }
    if not norms:
        return {}
    keys = [[address_of(x) or x for x in step.operands] for step in tape.steps]
    uses: Counter[object] = Counter(
        [*tape.outputs, *(key for operands in keys for key in operands)]
    )
    readers = {
        step.args[0]: norms[key]
        for step, operands in zip(tape.steps, keys, strict=True)
        for key in operands
        if "batch_norm" in step.name and key in norms and uses[key] == 1
    }
    found = {}
    for name, (position, *others) in tape.calls.items():
        dense: Any = calibration.layers[name]
        output = tape.steps[position].outputs[0]
        alone = not others and output in readers and uses[output] == 1
        channels_first = output is not None and len(output.shape) == dense.weight.dim()
        if alone and channels_first and not isinstance(dense, nn.Embedding):
            found[name] = readers[output]
    return found


def _mean(outputs: Sequence[Tensor]) -> Tensor:
    sums = [widened(y).reshape(*y.shape[:2], -1).sum(2).sum(0) for y in outputs]
    return torch.stack(sums).sum(0) / sum(y.numel() // y.shape[1] for y in outputs)


def _moments(outputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The variance and the mean of each channel."""
    mean = _mean(outputs)
    centred = (widened(y).reshape(*y.shape[:2], -1) - mean[:, None] for y in outputs)
    squares = [torch.linalg.vector_norm(y, dim=2).square().sum(0) for y in centred]
    return torch.stack(squares).sum(0) / sum(y.numel() // y.shape[1] for y in outputs), mean
