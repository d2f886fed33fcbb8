import pytest
import torch
from matrices import DTYPES, orthonormal
from tensors import assert_rises

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("error::torch_polar.ConvergenceWarning")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("offset", [-100, 0, 100])
def test_leading_eigenvalues_of_any_sign(device, dtype, offset):
    a = torch.randn(12, 12, dtype=dtype, device=device)
    a = a + a.mH + offset * torch.eye(12, device=device)
    start = torch.randn(12, 3, dtype=dtype, device=device)
    found = tp.maximize(lambda u: (u.mH @ a @ u).trace().real, start)
    eps = torch.finfo(dtype).eps
    expected = float(torch.linalg.eigvalsh(a)[-3:].sum())
    assert found.report.objective[-1] == pytest.approx(expected, rel=100 * eps)
    assert_rises(found.report, eps)


@pytest.mark.parametrize("scale", [1e-24, 1, 1e24])
def test_concave_objective_whose_gradient_vanishes(scale):
    target = orthonormal(6, 3, dtype=torch.complex64)
    found = tp.maximize(lambda u: -scale * (u - target).abs().square().sum(), torch.eye(6, 3) + 0j)
    torch.testing.assert_close(found.factors[0], target, atol=1e-4, rtol=0)


def test_blocks_of_different_kinds():
    a = torch.randn(7, 5, dtype=torch.float64)
    start = [torch.randn(7, 2, dtype=torch.complex128), torch.randn(5, 2).numpy(), torch.eye(3)]
    with torch.inference_mode():
        found = tp.maximize(lambda u, v, unused: (u.mH @ (a @ v.double() + 0j)).trace().real, start)
    assert found.report.objective[-1] == pytest.approx(float(torch.linalg.svdvals(a)[:2].sum()))
    torch.testing.assert_close(found.factors[2], torch.eye(3))


@pytest.mark.parametrize("branches", [False, True])
def test_starts_return_the_best(branches):
    heights = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)

    def peaks(u):
        assert not branches or u.norm() > 0  # vmap cannot follow this
        return (heights * u**4).sum()

    start = torch.tensor([[1.0], [0.1], [0.1]], dtype=torch.float64)
    assert tp.maximize(peaks, start).report.objective[-1] == pytest.approx(1)
    assert tp.maximize(peaks, start, starts=16).report.objective[-1] == pytest.approx(3)


def test_a_flat_start_is_left_only_for_a_higher_point():
    start = torch.eye(3, 1, dtype=torch.float64)
    assert tp.maximize(lambda u: u[2, 0] ** 2, start).report.objective[-1] == pytest.approx(1)
    assert torch.equal(tp.maximize(lambda u: -(u[2, 0] ** 2), start).factors[0], start)


def test_observed_rate_is_that_of_the_power_method():
    values = torch.tensor([[1.0], [0.8], [0.3]], dtype=torch.float64)
    found = tp.maximize(lambda u: (values * u**2).sum(), torch.ones(3, 1).double(), shift=0)
    assert found.report.rate == pytest.approx(0.8, abs=1e-3)


def test_rounding_ends_a_run_that_asks_for_too_much():
    a = torch.randn(8, 8)
    found = tp.maximize(lambda u: (a @ u).square().sum(), torch.randn(8, 2), gtol=1e-20)
    assert found.report.reason is tp.StopReason.NO_PROGRESS


@pytest.mark.parametrize(
    ("objective", "start", "message"),
    [
        (lambda u: u, torch.eye(3), "scalar"),
        (lambda u: u.sum() * 1j, torch.eye(3), "must be real"),
        (lambda u: u.sum().item(), torch.eye(3), "return a tensor"),
        (lambda u: u.detach().sum(), torch.eye(3), "autograd"),
        (lambda u: u.sum() * torch.nan, torch.eye(3), "not finite"),
        (torch.sum, torch.eye(2, 3), "n ≥ r"),
        (torch.sum, torch.eye(3) / 0, r"start\[0\].*not finite"),
        (torch.sum, [], "empty"),
        (3, torch.eye(3), "callable"),
    ],
)
def test_bad_input_is_named(objective, start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.maximize(objective, start)
