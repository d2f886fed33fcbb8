"""The CUDA kernel through its binding, on a GPU or emulated."""

import pytest
import strategies
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matrices import DTYPES, assert_contract, double, families, with_spectrum
from training import NORMALISED, longest_move, runs

from torch_polar.linalg import _cuda, _portable
from torch_polar.optim import _directions

every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


def factor(x, device):
    return _cuda.factor(x.to(device)).cpu()


def assert_families(cases, device):
    # As one batch, so that neighbouring teams take different routes.
    results = factor(torch.cat(list(cases.values())), device).chunk(len(cases))
    for (name, x), u in zip(cases.items(), results, strict=True):
        assert_contract(x, u, name)


@every_dtype
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (4, 9), (13, 13), (37, 10)], ids=str)
def test_contract(kernel, shape, dtype):
    assert_families(families(1, *shape, dtype), kernel)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((64, 64), torch.float32),
        ((33, 50), torch.complex128),
        ((30000, 3), torch.complex64),
        ((1, 5000), torch.float64),
    ],
    ids=str,
)
def test_contract_where_shared_memory_overflows(kernel, shape, dtype):
    rows, columns = shape
    values = torch.logspace(0, -9, min(shape), dtype=torch.float64)
    cases = {
        "gaussian": torch.randn(1, rows, columns, dtype=dtype),
        "constant": torch.full((1, rows, columns), 0.1, dtype=dtype),
        "condition 1e9": with_spectrum(1, rows, columns, values, dtype),
    }
    assert_families(cases, kernel)


def test_result_does_not_depend_on_the_shared_memory_limit(kernel, monkeypatch):
    if kernel.type == "cuda":
        pytest.skip("a GPU has one limit")
    x = torch.randn(9, 11, 9, dtype=torch.complex128)
    wanted = factor(x, kernel)
    for limit in (100, 5000, 40000, 227 << 10):
        monkeypatch.setenv("SHIM_SHARED_LIMIT", str(limit))
        assert torch.equal(factor(x, kernel), wanted)


@pytest.mark.parametrize("count", [1, 3, 5, 11])
def test_ragged_batches(kernel, count):
    x = torch.randn(count, 4, 3)
    assert torch.equal(factor(x, kernel), torch.stack([factor(item, kernel) for item in x]))
    assert_contract(x, factor(x, kernel))


@every_dtype
def test_any_finite_scale(kernel, dtype):
    info = torch.finfo(dtype)
    x = torch.randn(6, 3, dtype=dtype)
    x = x / x.abs().max()
    scales = (info.tiny / 64, info.tiny, info.tiny**0.5, info.max**0.5, info.max / 2)
    x = torch.stack([x * scale for scale in scales])
    assert_contract(x, factor(x, kernel))


@every_dtype
@pytest.mark.parametrize("shape", [(4, 3), (5, 60)], ids=str)
def test_only_items_that_are_not_finite_become_nan(kernel, shape, dtype):
    x = torch.randn(10, *shape, dtype=dtype)
    x[0, -1, -1], x[1, 0, 1] = torch.nan, -torch.inf
    u = factor(x, kernel)
    assert u[:2].isnan().all()
    assert_contract(x[2:], u[2:])
    tangent = _cuda.derivative(*(t[:3].to(kernel) for t in (x, u, torch.ones_like(x))))
    assert tangent[:2].isnan().all()
    assert tangent[2].isfinite().all()


def test_views_are_read_and_left_unchanged(kernel):
    base = torch.randn(2, 2, 6, 8, dtype=torch.complex64, device=kernel)
    before = base.clone()
    for x in (base.mH, base.conj(), base[..., 1::2], base[:1].expand(2, 2, 6, 8), base.conj().imag):
        u = _cuda.factor(x)
        assert u.is_contiguous()
        assert_contract(x, u)
    assert torch.equal(base, before)


@every_dtype
@pytest.mark.parametrize("shape", [(4, 4), (7, 3), (9, 40)], ids=str)
def test_derivative_matches_autograd_through_an_svd(kernel, shape, dtype):
    def by_svd(x):
        left, _, right = torch.linalg.svd(x, full_matrices=False)
        return left @ right

    x = with_spectrum(3, *shape, torch.linspace(1, 10, min(shape)), dtype)
    direction = torch.randn_like(x)
    u, wanted = torch.autograd.functional.vjp(
        by_svd, *(t.to(double(dtype)) for t in (x, direction))
    )
    # Scaling both changes nothing, but makes the kernel normalize x.
    inputs = (x * 2**20, u, direction * 2**20)
    result = _cuda.derivative(*(t.to(kernel, dtype) for t in inputs)).cpu()
    assert (result - wanted).norm() <= 200 * torch.finfo(dtype).eps * wanted.norm()


def assert_step_matches_plain_pytorch(device, point, grad, moments, schedule, rule, **close):
    *inputs, own_schedule = (x.to(device, copy=True) for x in (point, grad, *moments, schedule))
    options = rule.beta1, rule.beta2, rule.eps, rule.maximize, _directions.NUMBERS[rule.direction]
    found = _cuda.step(*inputs[:2], inputs[2:], own_schedule, *options, rule.grad_eps)
    wanted = _directions.step(point, grad, moments, schedule, rule)
    torch.testing.assert_close(
        [found, *inputs[2:]], [wanted, *moments], check_device=False, **close
    )
    return found.cpu()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(2, 2, 5, 3), (2, 1, 7, 40)], ids=str)
@pytest.mark.parametrize("direction", _directions.MOMENTS)
def test_step_matches_plain_pytorch(kernel, shape, dtype, direction):
    point = _portable.polar_factor(torch.randn(shape, dtype=dtype))
    grad, average = torch.randn(2, *shape, dtype=dtype)
    per_matrix = direction == "matrix_adam"
    square = torch.rand(shape[:2], dtype=dtype.to_real()) if per_matrix else torch.rand_like(grad)
    moments = [average, square][: len(_directions.MOMENTS[direction])]
    rate = 0.1 if direction == "muon" else 3
    schedule = torch.tensor([[0.01, 0.1, 0.03], [rate, 0.9, 0.5]], dtype=torch.float64)
    rule = _directions.Rule(*shape[2:], 0.0, 0.9, 0.99, 1e-3, 0, dtype.is_complex, direction)
    assert_step_matches_plain_pytorch(kernel, point, grad, moments, schedule, rule)


def test_muon_heeds_the_rounding_of_a_coarse_gradient(kernel):
    point = _portable.polar_factor(torch.randn(1, 1, 12, 5))
    grad = (torch.randn(1, 1, 12, 1) * torch.randn(5)).bfloat16().float()
    schedule = torch.tensor([[0.1, 0.1, 0.03]], dtype=torch.float64)
    rule = _directions.Rule(12, 5, 0.0, 0.9, 0.99, 1e-8, 0, False, "muon", grad_eps=2**-7)
    assert_step_matches_plain_pytorch(kernel, point, grad, [0 * grad], schedule, rule)


@pytest.mark.parametrize("direction", NORMALISED)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(run=runs(strategies.double_dtypes, st.integers(1, 9), steps=2))
def test_a_step_on_structured_input_is_bounded_and_matches(kernel, direction, run):
    point, (grad, average) = run[0][None, None], torch.stack(run[1])[:, None, None]
    # An average with no second moment to match, which no run of ours would leave.
    square = torch.zeros_like(grad.real[..., 0, 0] if direction == "matrix_adam" else grad)
    moments = [average, square][: len(_directions.MOMENTS[direction])]
    schedule = torch.tensor([[1e-3, 0.9, 0.5]], dtype=torch.float64)
    rule = _directions.Rule(*point.shape[2:], 0.0, 0.9, 0.99, 1e-3, 0, False, direction)
    found = assert_step_matches_plain_pytorch(kernel, point, grad, moments, schedule, rule)
    assert longest_move(found, point) <= 7.001e-3


def test_self_test_passes(kernel):
    assert _cuda._self_test(kernel) is None


def test_bad_arguments_are_refused(kernel):
    x = torch.ones(4, 3, device=kernel)
    huge = x[:1, :1].expand(1 << 13, (1 << 11) + 1)
    for bad, message in (
        (x.half(), "float32"),
        (x[0], "matrices"),
        (x[:0], "empty"),
        (huge, "up to"),
    ):
        with pytest.raises(RuntimeError, match=message):
            _cuda.factor(bad)
    for bad in (x[:2], x.double()):
        with pytest.raises(RuntimeError, match="one device, dtype and size"):
            _cuda.derivative(x, x, bad)


def test_a_failed_launch_raises(kernel):
    if kernel.type == "cuda":
        pytest.skip("only the shim refuses a stream safely")
    with pytest.raises(RuntimeError, match="could not launch: invalid resource handle"):
        torch.ops.torch_polar._cuda_factor(torch.ones(4, 3), 8)
