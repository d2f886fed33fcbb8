"""Training a working copy of the student with ``StiefelPolarOptimizer``."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from ...optim import StiefelPolarOptimizer
from ..compression.calibration import Batch
from ..layers import copy_with
from ._loss import block_loss, output_loss
from ._preconditioner import Preconditioner, preconditioners, whitened_step
from ._signals import Teacher, is_half, signals_of

_WARM_UP = 0.1  # of the steps
_LEAST_SCALE = 0.02  # stands in for the size of a bias, or of a matrix that starts at zero


def working_copy(small: nn.Module) -> nn.Module:
    """A copy to train: in eval mode and in single precision at least."""
    student = copy_with(small, {}).eval()
    for module in student.modules():
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
            if is_half(tensor):
                tensor.data = tensor.data.float()
        if isinstance(module, nn.RNNBase):  # cuDNN has no backward pass in eval mode
            module.train().dropout = 0.0
    if not any(parameter.requires_grad for parameter in student.parameters()):
        for parameter in student.parameters():
            parameter.requires_grad_(parameter.is_floating_point() or parameter.is_complex())
    return student


@dataclass(frozen=True)
class Objective:
    """The loss of the outputs and that of the blocks, each divided by what it was at the start.

    If ``blockwise``, each block learns only to give the original's output of that block. That is a
    far steadier signal than a few class scores are, but no block can make up for another.

    Attributes:
        preconditioners: By the name of a weight, the coordinates in which it is trained.
    """

    teacher: Teacher
    scales: tuple[float, float] = (1.0, 1.0)
    blockwise: bool = False
    preconditioners: Mapping[str, Preconditioner] = field(default_factory=dict)

    @classmethod
    @torch.no_grad()
    def starting_from(
        cls, student: nn.Module, teacher: Teacher, batches: Sequence[Batch]
    ) -> "Objective":
        terms = [list(map(float, cls(teacher).terms(student, batch))) for batch in batches]
        outputs, blocks = (math.fsum(column) / len(terms) for column in zip(*terms, strict=True))
        # Blocks that compression has hardly changed have nothing to teach.
        return cls(teacher, (outputs or 1.0, max(blocks, 1e-3)))

    def whitened_on(self, student: nn.Module, batches: Sequence[Batch]) -> "Objective":
        found = preconditioners(student, batches, lambda batch: signals_of(student, batch, ()))
        return replace(self, preconditioners=found)

    def __call__(self, student: nn.Module, batch: Batch, again: bool = True) -> Tensor:
        outputs, blocks = self.terms(student, batch, again)
        return outputs / self.scales[0] + blocks / self.scales[1]

    def terms(
        self, student: nn.Module, batch: Batch, again: bool = True
    ) -> tuple[Tensor, Tensor | float]:
        wanted = self.teacher(batch, again=again)
        found = signals_of(student, batch, self.teacher.blocks, wanted if self.blockwise else None)
        return output_loss(found, wanted), block_loss(found, wanted, batch)


def train(
    student: nn.Module,
    objective: Objective,
    batches: Iterable[Batch],
    steps: int,
    rate: float,
    again: bool,
) -> Iterator[bool]:
    """Take a step on each batch whose gradient is finite, and yield whether it was.

    The rate rises for a tenth of the ``steps`` and then falls to zero. ``again`` says whether the
    batches will be met once more.
    """
    parameters = [parameter for parameter in student.parameters() if parameter.requires_grad]
    groups = [{"params": [x], "lr": rate * _scale_of(x)} for x in parameters]
    optimizer = StiefelPolarOptimizer(groups, betas=(0.9, 0.98))
    whitened = {student.get_parameter(name): x for name, x in objective.preconditioners.items()}
    rising = max(1.0, _WARM_UP * steps)
    peaks = [group["lr"] for group in optimizer.param_groups]
    for step, batch in enumerate(batches):
        share = min((step + 1) / rising, (steps - step) / (steps - rising + 1))
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = share * peak
        with torch.enable_grad():
            loss = objective(student, batch, again)
            if not loss.requires_grad:
                raise ValueError(
                    "no gradient reaches the parameters of small; unfreeze those that it uses, and "
                    "see that its forward pass does not turn gradients off"
                )
            optimizer.zero_grad()
            loss.backward()
        for parameter in parameters:
            if parameter.grad is not None and parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_dense()
        if finite := bool(nn.utils.clip_grad_norm_(parameters, 1.0).isfinite()):
            with whitened_step(whitened):
                optimizer.step()
        yield finite


def _scale_of(parameter: Tensor) -> float:
    """The size of an entry. A factor's and a core's differ by orders, so no one rate suits both."""
    scale = float(parameter.detach().norm()) / math.sqrt(max(1, parameter.numel()))
    return max(scale, _LEAST_SCALE) if parameter.dim() < 2 or not scale else scale
