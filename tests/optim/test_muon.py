"""Muon's direction: its size, and what it leaves alone."""

import pytest
import scipy.linalg
import torch
from matrices import orthonormal
from torch import nn
from torch.testing import assert_close
from training import defect

import torch_polar as tp
from torch_polar.optim import _directions

SHAPES = pytest.mark.parametrize("shape", [(40, 6), (6, 40), (24, 24), (130, 70)], ids=str)
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)


def full_turn(shape):
    return 0.3 * max(min(shape), max(shape) / 4) ** 0.5


def move(start, grad, lr=1e-2, direction="muon", **options):
    """The first step, in units of the rate."""
    u = tp.StiefelParameter(start)
    u.grad, before = grad, u.detach().clone()
    tp.StiefelPolarOptimizer([u], lr, direction=direction, **options).step()
    return (u.detach() - before) / lr


def test_the_quintics_take_all_but_the_smallest_singular_values_near_one():
    x = torch.cat([torch.tensor([1e-9]), torch.linspace(0.005, 1.005, 10_000)]).double()
    for a, b, c in _directions._QUINTICS:
        x = a * x + b * x**3 + c * x**5
    assert x[0] / 1e-9 == pytest.approx(_directions._GAIN, rel=0.01)
    assert 0.9 < x[1:].min() < x[1:].max() < 1.1


@SHAPES
@DTYPES
def test_the_move_is_near_the_exact_polar_factor_and_of_about_one_size(path, shape, dtype):
    manifold, start = tp.Stiefel(), tp.polar_factor(torch.randn(shape, dtype=dtype))
    grad = torch.randn_like(start)
    exact = torch.from_numpy(scipy.linalg.polar(manifold.proju(start, grad).numpy())[0])
    expected = -full_turn(shape) * manifold.proju(start, exact)
    found = move(start, grad, lr=1e-3)
    assert (found - expected).norm() < 0.15 * expected.norm()
    assert 0.135 < found.abs().square().mean().sqrt() < 0.33


@SHAPES
@DTYPES
@pytest.mark.parametrize("eps", [0, 1e-8])
def test_what_the_gradient_does_not_determine_stays(path, shape, dtype, eps):
    start = tp.polar_factor(torch.randn(shape, dtype=dtype))
    tall = start if shape[0] >= shape[1] else start.mT
    h = torch.randn(min(shape), min(shape), dtype=dtype)
    normal = tall @ (h + h.mH)
    for grad in (0 * start, normal if tall is start else normal.mT):
        assert move(start, grad, eps=eps).abs().max() < 1e-2

    # The tangent part of a gradient of rank one has a rank of at most two.
    grad = torch.randn(shape[0], 1, dtype=dtype) * torch.randn(shape[1], dtype=dtype)
    values = torch.linalg.svdvals(move(start, grad, eps=eps))
    assert values[2] < 3e-3 * values[0]


def master_move(start, grad, lr=1e-3):
    """As `move`, of the float32 copy that the optimizer keeps of a half-precision parameter."""
    u = tp.StiefelParameter(start.to(grad.dtype))
    optimizer = tp.StiefelPolarOptimizer([u], lr, direction="muon")
    u.grad = 0 * grad
    optimizer.step()
    u.grad, before = grad, optimizer.state[u]["master"].clone()
    optimizer.step()
    return (optimizer.state[u]["master"] - before) / lr


@SHAPES
@pytest.mark.parametrize(
    ("dtype", "scale"), [(torch.bfloat16, 1), (torch.float16, 1), (torch.float16, 1e-5)], ids=str
)
def test_the_rounding_of_a_half_precision_gradient_moves_nothing(path, shape, dtype, scale):
    start, full = tp.polar_factor(torch.randn(shape)), full_turn(shape)
    h = torch.randn(min(shape), min(shape))
    normal = start @ (h + h.T) if shape[0] >= shape[1] else (h + h.T) @ start
    normal *= scale / normal.std()
    assert master_move(start, normal.to(dtype)).abs().max() < 1e-2

    rank_one = scale * torch.randn(shape[0], 1) * torch.randn(shape[1])
    for grad in (rank_one, normal + rank_one / 4):
        values = torch.linalg.svdvals(master_move(start, grad.to(dtype)))
        assert values[0] > 0.85 * full
        assert values[2] < 0.02 * full

    grad = (scale * torch.randn(shape)).to(dtype)
    wanted = move(start, grad.float(), lr=1e-3)
    assert torch.cosine_similarity(master_move(start, grad).flatten(), wanted.flatten(), 0) > 0.93


@pytest.mark.parametrize("shape", [(32, 32), (64, 8)], ids=str)
@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64, torch.bfloat16, torch.half], ids=str
)
def test_a_loss_that_is_constant_on_the_manifold_never_moves_the_weight(path, shape, dtype):
    layer = tp.orthogonal(nn.Linear(*shape[::-1], bias=False, dtype=dtype))
    start, x = layer.weight.detach().clone(), torch.randn(64, shape[1], dtype=dtype)
    optimizer = tp.StiefelPolarOptimizer(layer, 1e-2, direction="muon")
    for _ in range(20):
        optimizer.zero_grad()
        layer(x).square().sum().backward()
        optimizer.step()
    # The first step makes a half-precision weight's copy orthonormal, and rounds it again.
    rounding = {"atol": torch.finfo(dtype).eps / 2, "rtol": 0} if dtype.itemsize == 2 else {}
    assert_close(layer.weight.data, start, **rounding)


def test_a_penalty_that_is_constant_on_the_manifold_changes_no_step(path):
    start, x, y = orthonormal(32, 32), *torch.randn(2, 2, 32, dtype=torch.float64)

    def trained(penalty):
        u = tp.StiefelParameter(start)
        optimizer = tp.StiefelPolarOptimizer([u], 1e-2, direction="muon")
        for _ in range(6):
            optimizer.zero_grad()
            ((x @ u - y).square().mean() + penalty * u.square().sum()).backward()
            optimizer.step()
        return u.detach()

    assert_close(trained(1), trained(0), atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [1e-13, 1e-30, 1e-44])
def test_a_gradient_far_below_eps_moves_nothing(path, scale):
    assert move(orthonormal(9, 4).float(), scale * torch.randn(9, 4)).abs().max() < 1e-3


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_gives_the_same_step_without_eps(path, scale):
    start, grad = orthonormal(9, 4).float(), torch.randn(9, 4)
    assert_close(move(start, grad * scale, eps=0), move(start, grad, eps=0), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("direction", ["muon", "momentum"])
def test_the_largest_gradient_gives_the_step_of_a_large_one(path, dtype, direction):
    start = orthonormal(90, 4).to(dtype)
    grad = (start + torch.randn_like(start) / 9).sign()
    scales = torch.finfo(dtype).max, 1e20
    largest, large = (move(start, grad * scale, direction=direction) for scale in scales)
    assert_close(largest, large, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_one_rate_trains_a_whole_network(path, dtype):
    layers = tp.orthogonal(nn.Conv1d(4, 12, 3), blocks=2), tp.orthogonal(nn.Linear(36, 60))
    model = nn.Sequential(layers[0], nn.Flatten(), layers[1], nn.Tanh(), nn.Linear(60, 3)).to(dtype)
    x = torch.randn(128, 4, 5, dtype=dtype)
    optimizer, losses = tp.StiefelPolarOptimizer(model, 1e-2, direction="muon"), []
    for _ in range(50):
        optimizer.zero_grad()
        losses.append(nn.functional.mse_loss(model(x), x[:, 0, :3]))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.05 * losses[0]
    assert defect(layers[0].weight, 2) < 10 * torch.finfo(dtype).eps
