"""The step against NumPy transcriptions of its formulas and of the paper's algorithms."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from torch_polar.geometry import StiefelParameter, orthogonal
from torch_polar.geometry._geoopt import geoopt
from torch_polar.linalg import _kernel
from torch_polar.optim import StiefelPolarOptimizer, _directions

DIRECTIONS = ["gradient", "momentum", "adam", "matrix_adam", "muon"]
DOUBLES = [torch.float64, torch.complex128]


def polar(x):
    return scipy.linalg.polar(x)[0]


def tangent(u, z):
    if u.shape[0] < u.shape[1]:
        return tangent(u.T, z.T).T
    return z - u @ (u.conj().T @ z + z.conj().T @ u) / 2


def muon(u, m, eps):
    """The quintics, applied to the singular values of the tangent part."""
    left, values, right = np.linalg.svd(tangent(u, m), full_matrices=False)
    values = values / max(np.sum(values**8) ** (1 / 8), 218 * eps)
    for a, b, c in _directions._QUINTICS:
        values = a * values + b * values**3 + c * values**5
    return 0.3 * math.sqrt(max(min(u.shape), max(u.shape) / 4)) * left * values @ right


def literal(u, grads, direction, lr, beta1, beta2, eps):
    m, v_real, v_imag = 0, 0, 0
    for t, g in enumerate(grads, 1):
        d = g
        if direction in ("momentum", "adam", "muon"):
            g = tangent(u, g)
        if direction != "gradient":
            m = beta1 * m + (1 - beta1) * g
            d = m / (1 - beta1**t)
        if direction == "adam":
            v_real = beta2 * v_real + (1 - beta2) * g.real**2
            v_imag = beta2 * v_imag + (1 - beta2) * g.imag**2
            real = d.real / (np.sqrt(v_real / (1 - beta2**t)) + eps)
            imag = d.imag / (np.sqrt(v_imag / (1 - beta2**t)) + eps)
            d = real + 1j * imag if np.iscomplexobj(u) else real
        if direction == "matrix_adam":
            v_real = beta2 * v_real + (1 - beta2) * np.linalg.norm(g) ** 2
            d = d / (np.sqrt(v_real / (1 - beta2**t)) + eps)
        if direction == "muon":
            d = muon(u, beta1 * m + (1 - beta1) * g, eps)
        u = polar(u - lr * d)
        if direction == "momentum":
            m = tangent(u, m)
    return u


def defect(u):
    u = u.detach().to(torch.complex128)
    gram = u.mH @ u if u.shape[-2] >= u.shape[-1] else u @ u.mH
    return (gram - torch.eye(gram.shape[-1], device=u.device)).abs().max().item()


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("maximize", [False, True])
def test_each_direction_is_its_formula(path, device, dtype, direction, maximize):
    shapes = [(7, 3), (3, 7), (7, 3), (4, 4), (5, 1), (70, 33), (2, 3, 6, 2), (4, 3, 2, 2)]
    params = [
        StiefelParameter(torch.randn(shape, dtype=dtype, device=device), ndim=ndim)
        for shape, ndim in zip(shapes, [2] * 7 + [4], strict=True)
    ]
    starts = [param.detach().clone() for param in params]
    grads = [[torch.randn_like(param) for _ in range(5)] for param in params]
    options = {"betas": (0.8, 0.9), "eps": 1e-3, "weight_decay": 0.5}
    optimizer = StiefelPolarOptimizer(
        params, 0.05, direction=direction, maximize=maximize, **options
    )
    for step in range(5):
        for param, history in zip(params, grads, strict=True):
            param.grad = -history[step] if maximize else history[step]
        optimizer.step()

    for param, start, history in zip(params, starts, grads, strict=True):
        rows = param.shape[-param.manifold.ndim]
        columns = math.prod(param.shape[1 - param.manifold.ndim :])
        matrices = (x.detach().cpu().view(-1, rows, columns) for x in (param, start, *history))
        for found, u, *gs in zip(*(x.numpy() for x in matrices), strict=True):
            expected = literal(u, gs, direction, 0.05, 0.8, 0.9, 1e-3)
            assert_close(found, expected, atol=1e-12, rtol=0)


@pytest.mark.skipif(not _kernel.COMPILED, reason="the kernel is not compiled")
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((1100, 331), torch.float32),
        ((163, 170), torch.float64),
        ((165, 165), torch.complex64),
        ((301, 83), torch.complex128),
        ((600, 3), torch.float32),
    ],
)
@pytest.mark.parametrize("direction", ["adam", "matrix_adam", "muon"])
def test_large_steps_are_exact_on_every_instruction_set_and_thread_count(shape, dtype, direction):
    """Just past the size at which products are packed, and with a Gram matrix hard to bound."""
    start = StiefelParameter(torch.randn(shape, dtype=dtype)).detach()
    grad = torch.randn_like(start)
    doubles = (x.to(torch.promote_types(dtype, torch.float64)).numpy() for x in (start, grad))
    expected = literal(next(doubles), [next(doubles)], direction, 2e-3, 0.9, 0.999, 0.1)
    threads, variant, eps = (
        torch.get_num_threads(),
        _kernel.kernel_info()["cpu"],
        torch.finfo(dtype).eps,
    )
    try:
        for count, name in enumerate(_kernel.instruction_sets()):
            _kernel.use_instruction_set(name)
            torch.set_num_threads(2 - count % 2)
            u = StiefelParameter(start)
            u.grad = grad
            StiefelPolarOptimizer([u], 2e-3, eps=0.1, direction=direction).step()
            assert defect(u) <= 50 * eps
            assert np.abs(u.detach().numpy() - expected).max() <= 50 * eps
    finally:
        torch.set_num_threads(threads)
        _kernel.use_instruction_set(variant)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("shift", [0, 2.5])
@pytest.mark.parametrize("cyclic", [True, False])
def test_a_step_is_a_sweep_of_apdoi(path, dtype, shift, cyclic):
    """On f = Σₖ |A(uₖ, vₖ, wₖ)|², whose block gradients have full rank."""
    tensor = torch.randn(5, 4, 3, dtype=dtype)
    optimizer = StiefelPolarOptimizer.from_shapes(
        [(5, 2), (4, 2), (3, 2)],
        dtype=dtype,
        seed=1,
        lr=1 / shift if shift else math.inf,
        direction="gradient",
        cyclic=cyclic,
        maximize=True,
    )

    def closure():
        optimizer.zero_grad()
        conjugates = [factor.conj() for factor in optimizer.factors]
        value = torch.einsum("abc,ak,bk,ck->k", tensor, *conjugates).abs().square().sum()
        value.backward()
        return value

    def gradient(factors, mode):
        others = [u.conj() for i, u in enumerate(factors) if i != mode]
        fibres = np.einsum("abc,bk,ck->ak", np.moveaxis(tensor.numpy(), mode, 0), *others)
        return 2 * fibres * (factors[mode].conj() * fibres).sum(0).conj()

    factors = [factor.detach().numpy().copy() for factor in optimizer.factors]
    for _ in range(10):
        point = factors if cyclic else factors.copy()
        for mode in range(3):
            factors[mode] = polar(gradient(point, mode) + shift * factors[mode])
        before = closure().item()
        assert optimizer.step(closure).item() == before
        assert_close([u.detach().numpy() for u in optimizer.factors], factors, atol=1e-10, rtol=0)


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("lr", [1.0, 1e4])
def test_huge_steps_stay_on_the_manifold(path, direction, lr):
    shapes = [(9, 8, 4), (64, 16), (5, 5), (40, 90)]
    optimizer = StiefelPolarOptimizer.from_shapes(shapes, lr=lr, direction=direction)
    for _ in range(3):
        for u in optimizer.factors:
            u.grad = torch.randn_like(u[..., :1]) * torch.randn_like(u[..., :1, :])
        optimizer.step()
        assert max(map(defect, optimizer.factors)) <= 50 * torch.finfo(torch.float32).eps


def test_ten_thousand_steps_do_not_drift():
    shapes = [(64, 16), (3, 8, 4), (12, 12)]
    optimizer = StiefelPolarOptimizer.from_shapes(shapes, dtype=torch.float32)
    for _ in range(10_000):
        for u in optimizer.factors:
            u.grad = torch.randn_like(u)
        optimizer.step()
    assert max(map(defect, optimizer.factors)) <= 1e-5


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.bfloat16])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_gradient_skips_that_parameter_with_one_warning(path, direction, dtype, bad):
    optimizer = StiefelPolarOptimizer.from_shapes(
        [(2, 6, 3)] * 3, dtype=dtype, lr=0.1, direction=direction
    )
    healthy, old, new = optimizer.factors
    healthy.grad, old.grad = torch.randn_like(old), torch.randn_like(old)
    optimizer.step()
    old.grad[1, 2, 0] = bad
    new.grad = old.grad
    before = [u.detach().clone() for u in optimizer.factors]
    state = {name: torch.as_tensor(value).clone() for name, value in optimizer.state[old].items()}
    with pytest.warns(RuntimeWarning, match="'factors.1'.*not finite") as caught:  # noqa: PT031
        optimizer.step()
        optimizer.step()
    assert len(caught) == 1
    assert list(map(torch.equal, optimizer.factors, before)) == [False, True, True]
    assert new not in optimizer.state
    for name, value in state.items():
        assert torch.equal(torch.as_tensor(optimizer.state[old][name]), value)


@pytest.mark.parametrize(
    "layout",
    [
        lambda x: x.mT.contiguous().mT,
        lambda x: x.conj().resolve_conj().conj(),
        lambda x: torch._neg_view(-x),
        lambda x: x.to_sparse(),
    ],
    ids=["transposed", "conjugated", "negated", "sparse"],
)
def test_the_layout_of_a_gradient_or_parameter_does_not_matter(path, layout):
    optimizer = StiefelPolarOptimizer.from_shapes([(6, 3)] * 2, lr=0.1)
    plain, odd = optimizer.factors
    odd.data = layout(plain.detach().clone()).to_dense()
    for _ in range(2):
        plain.grad = torch.randn_like(plain)
        odd.grad = layout(plain.grad.clone())
        optimizer.step()
        assert torch.equal(odd.grad.to_dense(), plain.grad)
    assert_close(odd.data, plain.data)


def test_autocast_does_not_reach_the_step(path):
    plain, cast = (
        StiefelPolarOptimizer.from_shapes([(9, 4)], dtype=torch.float32, seed=0) for _ in range(2)
    )
    plain.factors[0].grad = cast.factors[0].grad = torch.randn(9, 4)
    plain.step()
    with torch.autocast("cpu", torch.bfloat16):
        cast.step()
    assert_close(cast.state_dict()["state"], plain.state_dict()["state"], atol=0, rtol=0)
    assert torch.equal(cast.factors[0], plain.factors[0])


def test_autograd_notices_a_step_between_forward_and_backward(path):
    optimizer = StiefelPolarOptimizer.from_shapes([(4, 2)], dtype=torch.float32)
    loss = optimizer.factors[0].square().sum()
    loss.backward(retain_graph=True)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("size", [(12, 4), (200, 48)])
@pytest.mark.parametrize("lr", [1e-2, 1.0])
def test_the_padding_row_of_an_embedding_stays_zero(path, size, lr):
    layer = orthogonal(torch.nn.Embedding(*size, padding_idx=0, sparse=True))
    optimizer = StiefelPolarOptimizer(layer, lr)
    for _ in range(20):
        optimizer.zero_grad()
        layer(torch.randint(size[0], (30,))).sin().sum().backward()
        optimizer.step()
    assert not layer.weight[0].any()
    assert defect(layer.weight) < 1e-5


@pytest.mark.parametrize("manifold", [geoopt.EuclideanStiefel, geoopt.CanonicalStiefel])
def test_geoopts_own_stiefel_parameters_take_the_same_step(manifold):
    ours = StiefelParameter(torch.randn(6, 3))
    theirs = geoopt.ManifoldParameter(ours.detach().clone(), manifold())
    ours.grad = theirs.grad = torch.randn(6, 3)
    StiefelPolarOptimizer([ours, theirs], lr=0.1).step()
    assert_close(theirs.data, ours.data)
