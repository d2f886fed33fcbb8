"""The code that CUDA tensors take, run on the CPU: its answers, and how often it would wait."""

import copy
import itertools

import pytest
import torch
from matrices import orthonormal
from torch.testing import assert_close
from waits import Waits

import torch_polar as tp
from torch_polar.linalg import _cuda, _dispatch, _polar, _portable
from torch_polar.optim import _directions, _rule

DIRECTIONS = list(_directions.MOMENTS)


@pytest.fixture
def as_if_on_cuda(monkeypatch):
    """A function that makes every tensor claim to be on a GPU, and returns a counter of waits."""

    def step(point, grad, moments, schedule, beta1, beta2, eps, maximize, number, grad_eps):
        rule = _directions.Rule(
            *point.shape[2:], 0.0, beta1, beta2, eps, 0, maximize, DIRECTIONS[number], grad_eps
        )
        return _directions.step(point, grad, moments, schedule, rule)

    def switch():
        waits = Waits()
        waits.found, waits.counting = [], True
        monkeypatch.setattr(torch.Tensor, "is_cpu", False)
        monkeypatch.setattr(torch.Tensor, "is_cuda", True)
        # An operator would hide its waits.
        monkeypatch.setattr(_polar, "differentiable_factor", _dispatch.factor)
        monkeypatch.setattr(_cuda, "usable", lambda device: True)
        monkeypatch.setattr(_cuda, "factor", waits.excused(_portable.polar_factor))
        monkeypatch.setattr(_rule, "cuda_step", waits.excused(step))
        return waits

    return switch


def train(optimizer, steps):
    """The first parameter's second gradient is not finite."""
    for step in steps:
        for index, param in enumerate(optimizer.parameters()):
            param.grad = (param.detach() + step + 1).sin() / ((step, index) != (1, 0))
        optimizer.step()


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64, torch.bfloat16], ids=str)
def test_a_step_never_waits_and_equals_that_of_the_cpu(as_if_on_cuda, direction, dtype):
    shapes = [(6, 3), (6, 3), (2, 3, 5)]
    cpu = tp.StiefelPolarOptimizer.from_shapes(shapes, dtype=dtype, direction=direction, lr=0.02)
    gpu = copy.deepcopy(cpu)
    with pytest.warns(RuntimeWarning, match="'factors.0'.* not finite"):
        train(cpu, range(4))
    with pytest.warns(RuntimeWarning, match="'factors.0'.* not finite"), as_if_on_cuda() as waits:
        train(gpu, range(4))
    assert waits.found == []
    assert_close(gpu.factors, cpu.factors)
    assert repr([state["step"] for state in gpu.state_dict()["state"].values()]) == "[3, 4, 4]"
    gpu.load_state_dict(gpu.state_dict())
    assert_close(gpu.state_dict()["state"], cpu.state_dict()["state"], rtol=0.02, atol=1e-4)


def test_a_step_on_large_matrices_waits_for_the_polar_factor_and_for_the_longest_move(
    as_if_on_cuda,
):
    optimizer = tp.StiefelPolarOptimizer.from_shapes([(200, 130)] * 2, dtype=torch.float32)
    with as_if_on_cuda() as waits:
        train(optimizer, [0, 2, 3])
    assert len(waits.found) == 3 * 2


def test_a_capturable_step_reads_its_rate_from_the_device_and_keeps_its_buffers(as_if_on_cuda):
    cpu = tp.StiefelPolarOptimizer.from_shapes([(90, 70)], lr=0.01, seed=0)
    train(cpu, [0])
    cpu.param_groups[0]["lr"] = 0.02
    train(cpu, [2])
    waits, lr = as_if_on_cuda(), torch.tensor(0.01)
    gpu = tp.StiefelPolarOptimizer.from_shapes([(90, 70)], lr=lr, seed=0, capturable=True)
    with waits:
        train(gpu, [0])
        buffers = [x.data_ptr() for x in gpu.state[gpu.factors[0]].values()]
        lr.fill_(0.02)
        train(gpu, [2])
    assert waits.found == []
    assert buffers == [x.data_ptr() for x in gpu.state[gpu.factors[0]].values()]
    assert_close(gpu.factors, cpu.factors, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match=r"capturable=True needs .* 200×130"):
        train(tp.StiefelPolarOptimizer.from_shapes([(200, 130)], capturable=True), [0])


@pytest.mark.parametrize(
    "edit", [lambda u: u.data.mul_(2), lambda u: u.detach()[0].neg_()[0].neg_()]
)
def test_an_edited_weight_is_still_reported(as_if_on_cuda, edit):
    optimizer = tp.StiefelPolarOptimizer.from_shapes([(6, 3)], dtype=torch.float32)
    waits = as_if_on_cuda()
    train(optimizer, [0])
    edit(optimizer.factors[0])
    with pytest.warns(RuntimeWarning, match="was not orthonormal"), waits:
        train(optimizer, [2])
    assert waits.found == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize(
    "solve",
    [
        lambda x, **options: tp.tucker(x, (3, 4, 2), tol=1e-7, **options),
        lambda x, **options: tp.rank_one(x, starts=4, **options),
        lambda x, **options: tp.orthogonal_cp(x, 3, starts=1, **options),
    ],
    ids=["tucker", "rank one", "cp"],
)
def test_a_sweep_waits_once_and_finds_what_the_cpu_does(as_if_on_cuda, solve, dtype):
    factors = [orthonormal(size, 4, dtype=dtype) for size in (12, 10, 9)]
    x = torch.einsum("ir,jr,kr->ijk", factors[0] * torch.tensor([9, 6, 4, 3]), *factors[1:])
    x += 0.2 * torch.randn_like(x)
    expected, counts = solve(x), []
    with as_if_on_cuda() as waits:
        fit = solve(x, callback=lambda sweep: counts.append(len(waits.found)))
    assert fit.relative_error == pytest.approx(expected.relative_error, rel=1e-4)
    # The last sweep is followed by the probe for a saddle.
    assert {b - a for a, b in itertools.pairwise(counts[:-1])} == {1}, waits.found


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_an_exact_tucker_fit_is_found_to_rounding(as_if_on_cuda, dtype):
    core = torch.randn(3, 3, 3, dtype=dtype) * torch.logspace(0, -5, 3, dtype=dtype)
    x = torch.einsum("abc,ia,jb,kc->ijk", core, *orthonormal(3, 9, 3, dtype=dtype))
    start = list(orthonormal(3, 9, 3, dtype=dtype))
    as_if_on_cuda()
    assert tp.tucker(x, (3, 3, 3), init=start).relative_error < 50 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", ["polar_factor", "special_polar_factor", "_polar_derivative"])
def test_operators_that_may_wait_are_kept_out_of_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_polar, name).default.tags
