"""Loads the CUDA kernel when it is first wanted, and trusts it on a device only after a test."""

import functools
import itertools
import os
import warnings
from typing import Any

import torch
from torch import Tensor

from . import _binary, _derivative, _portable

# For each device tried so far, why the kernel is not used there, or None.
_failures: dict[torch.device, str | None] = {}

# A warp, a block, and a block whose working space may overflow into global memory.
_TEST_SHAPES = ((5, 3), (12, 30), (2000, 6))
_TEST_RATE = 0.01
_GRADIENT = 4  # the number of that direction in csrc/core/rule.h


def _switched_off() -> bool:
    return os.environ.get("TORCH_POLAR_CUDA") == "0"


@functools.cache
def _load() -> str | None:
    """Load the binary. Returns why that failed, or None."""
    if _switched_off():
        return "TORCH_POLAR_CUDA=0 is set"
    if torch.version.cuda is None:
        return "this torch was built without CUDA"
    return _binary.load("_cuda")


def _stream(x: Tensor) -> int:
    return torch.cuda.current_stream(x.device).cuda_stream


def factor(x: Tensor) -> Tensor:
    """The polar factor, by the kernel."""
    return torch.ops.torch_polar._cuda_factor.default(x, _stream(x))


def derivative(x: Tensor, u: Tensor, direction: Tensor) -> Tensor:
    """The derivative of the polar factor ``u`` of ``x``, by the kernel."""
    return torch.ops.torch_polar._cuda_derivative.default(x, u, direction, _stream(x))


def step(
    point: Tensor, grad: Tensor, moments: list[Tensor], schedule: Tensor, *rule: Any
) -> Tensor:
    """The points after an optimizer's step, by the kernel. The moments change in place."""
    arguments = point, grad, moments, schedule, *rule
    return torch.ops.torch_polar._cuda_step.default(*arguments, _stream(point))


def _test_matrices(shape: tuple[int, int], dtype: torch.dtype) -> Tensor:
    """Well conditioned, nearly orthonormal, and with columns of very different lengths."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(shape, dtype=dtype, device="cpu", generator=generator)
    lengths = torch.logspace(0, -2, shape[1], dtype=dtype, device="cpu")
    return torch.stack([x, _portable.polar_factor(x) + 1e-3 * x, x * lengths])


def _gradient_step(u: Tensor, grad: Tensor) -> Tensor:
    schedule = torch.tensor([[_TEST_RATE, 1, 1]], dtype=torch.float64, device=u.device)
    rule = 0.0, 0.0, 0.0, False, _GRADIENT, 0.0
    return step(u[None], grad[None].contiguous(), [], schedule, *rule)[0]


def _self_test(device: torch.device) -> str | None:
    """Compare the kernel with the portable path on the CPU. Returns what went wrong, or None."""
    dtypes = (torch.float32, torch.float64, torch.complex64, torch.complex128)
    for shape, dtype in itertools.product(_TEST_SHAPES, dtypes):
        x = _test_matrices(shape, dtype)
        u, direction = _portable.polar_factor(x), x.flip(-2, -1)
        inputs = [tensor.to(device) for tensor in (x, u, direction)]
        try:
            results = factor(inputs[0]), derivative(*inputs), _gradient_step(*inputs[1:])
        except RuntimeError as error:
            return f"it did not run ({error})"
        moved = _portable.polar_factor(u - _TEST_RATE * direction)
        expected = u, _derivative.derivative(x, u, direction), moved
        for result, wanted in zip(results, expected, strict=True):
            difference = (result.cpu() - wanted).norm(dim=(1, 2)) / wanted.norm(dim=(1, 2))
            if not difference.max() <= 2000 * torch.finfo(dtype).eps:
                return (
                    f"it differs from the portable path by {difference.max():.1e} on {dtype} "
                    f"matrices of shape {shape}"
                )
    return None


def usable(device: torch.device) -> bool:
    """Whether the kernel works on ``device``. The first call finds out, and warns if not."""
    if device not in _failures:
        failure = _load()
        if failure is None and device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return True  # a graph being captured cannot wait for the test, so a later call runs it
        failure = _failures[device] = failure or _self_test(device)
        if failure and torch.version.cuda and not _switched_off():
            warnings.warn(
                f"torch_polar is using torch's own operators on {device}, not its CUDA kernel, "
                f"because {failure}. Reinstall the package with an nvcc that matches torch to get "
                "the kernel, or set TORCH_POLAR_CUDA=0 to do without it.",
                RuntimeWarning,
                stacklevel=2,
            )
    return _failures[device] is None


def state() -> str:
    """One line for ``kernel_info``. It touches no GPU."""
    if failure := _load():
        return f"not in use: {failure}"
    devices = [
        f"not in use on {device}: {failure}" if failure else f"in use on {device}"
        for device, failure in _failures.items()
    ]
    return "; ".join(devices) or "loaded, not yet used"
