import pytest
import tensorly
import torch
from hypothesis import given
from hypothesis import strategies as st
from matrices import DTYPES, orthonormal
from tensors import (
    DE_LATHAUWER,
    DOUBLE,
    KOFIDIS_REGALIA,
    assert_rises,
    random_symmetric,
    rank_one_terms,
    symmetric_from,
    true_error,
)

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("error::torch_polar.ConvergenceWarning")
KOFIDIS = symmetric_from(KOFIDIS_REGALIA, 3, 4)
SMALL = symmetric_from([2, -1, -2, 1], 2, 3)
W_STATE = symmetric_from([0, 3**-0.5, 0, 0], 2, 3)
GHZ_STATE = symmetric_from([2**-0.5, 0, 0, 2**-0.5], 2, 3)


@pytest.mark.parametrize(
    ("tensor", "symmetric", "weight"),
    [
        (KOFIDIS, True, -1.095352),
        (KOFIDIS + 0j, True, 1.301972),
        (DE_LATHAUWER, False, 10.169269),
        *((SMALL, symmetric, 5**0.5) for symmetric in (False, True)),
        *((SMALL + 0j, symmetric, 10**0.5) for symmetric in (False, True)),
        *((W_STATE + 0j, symmetric, 2 / 3) for symmetric in (False, True)),
        *((GHZ_STATE + 0j, symmetric, 0.5**0.5) for symmetric in (False, True)),
    ],
)
def test_published_best_rank_one_weights(tensor, symmetric, weight):
    fit = tp.rank_one(tensor, symmetric=symmetric)
    assert fit.weights.item() == pytest.approx(weight, abs=1e-6)
    assert fit.report.reason is tp.StopReason.STATIONARY


@pytest.mark.parametrize("seed", range(10))
def test_kofidis_regalia_cycles_unless_shifted(seed):
    options = {"symmetric": True, "init": "random", "seed": seed}
    with pytest.warns(tp.ConvergenceWarning):
        cycling = tp.rank_one(KOFIDIS, shift=0, max_iter=300, **options)
    cycle = sorted(value**0.5 for value in cycling.report.objective[-2:])
    assert cycle in [pytest.approx(c, abs=2e-4) for c in ([0.68046, 0.74205], [0.52310, 0.56751])]
    for shift in ("auto", 20):
        fit = tp.rank_one(KOFIDIS, shift=shift, **options)
        assert fit.diagnose().verdict is tp.Verdict.MAXIMUM
        assert_rises(fit.report)


@pytest.mark.parametrize("first_seed", range(0, 200, 20))
def test_auto_shift_converges_without_convexity(first_seed):
    for seed in range(first_seed, first_seed + 20):
        torch.manual_seed(seed)
        order, size = 3 + seed % 3, 3 + seed % 4
        a = random_symmetric(size, order, DOUBLE[seed % 5 == 0])
        fit = tp.orthogonal_cp(a, 1 + seed // 3 % 3, symmetric=True, init="random", seed=seed)
        assert fit.report.reason is tp.StopReason.STATIONARY
        assert_rises(fit.report)
        u = fit.factors[0].clone().requires_grad_()
        terms = rank_one_terms(torch.eye(fit.rank), [u.conj()] * order)
        (terms * a).flatten(1).sum(1).abs().square().sum().backward()
        inner = u.mH @ u.grad
        assert (u.grad - u @ (inner + inner.mH) / 2).norm() < 1e-9 * u.grad.norm()


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("symmetric", [False, True])
def test_planted_decomposition_is_recovered(dtype, order, symmetric):
    factors = [orthonormal(6 + i, 4, dtype=dtype) for i in range(order)]
    factors = [factors[0]] * order if symmetric else factors
    weights = torch.tensor([9.0, -5, 2, 0.05], dtype=torch.float64)
    a = rank_one_terms(weights, factors)
    fit = tp.orthogonal_cp(a, 4, symmetric=symmetric)
    keeps_sign = symmetric and order == 4 and not dtype.is_complex
    expected = weights if keeps_sign else weights.abs()
    torch.testing.assert_close(fit.weights, expected.to(dtype), atol=1e-10, rtol=0)
    for found, planted in zip(fit.factors, factors, strict=True):
        assert ((found.mH @ planted).abs() - torch.eye(4)).abs().max() < 1e-10
    assert max(fit.relative_error, true_error(a, fit)) < 1e-10


def test_negative_weight_of_even_order():
    v = orthonormal(5, 1)
    fit = tp.rank_one(rank_one_terms(torch.tensor([-3.0]), [v] * 4), symmetric=True)
    assert fit.weights.item() == pytest.approx(-3, abs=1e-12)
    assert fit.relative_error < 1e-11


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.sampled_from(DTYPES), st.data())
def test_any_fit_is_consistent(device, shape, dtype, data):
    torch.manual_seed(0)
    a, eps = torch.randn(shape, dtype=dtype, device=device), torch.finfo(dtype).eps
    weights, _ = fit = tp.orthogonal_cp(a, data.draw(st.integers(1, min(shape))), starts=2)
    assert (weights.abs().diff() <= 0).all()
    assert (weights.real >= 0).all()
    assert fit.relative_error == pytest.approx(true_error(a, fit), abs=100 * eps)
    assert_rises(fit.report, eps)
    with tensorly.backend_context("pytorch"):
        torch.testing.assert_close(tensorly.cp_to_tensor(fit), fit.to_tensor())


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", DOUBLE)
def test_signs_do_not_depend_on_the_start(symmetric, dtype):
    a = rank_one_terms(torch.tensor([3.0, 2]), [orthonormal(5, 2, dtype=dtype)] * 3)
    first, second = (
        tp.orthogonal_cp(a, 2, symmetric=symmetric, init="random", seed=s) for s in (1, 2)
    )
    torch.testing.assert_close(list(first), list(second))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_changes_nothing(dtype, scale):
    a = random_symmetric(4, 4, dtype)
    fit, scaled = (tp.orthogonal_cp(x, 2, symmetric=True, starts=1) for x in (a, a * scale))
    torch.testing.assert_close(scaled.factors, fit.factors, atol=1e-4, rtol=0)
    torch.testing.assert_close(scaled.weights / scale, fit.weights)
    assert scaled.report.objective[0] == pytest.approx(fit.report.objective[0] * scale**2, rel=1e-4)


@pytest.mark.parametrize("symmetric", [False, True])
def test_start_with_zero_objective(symmetric):
    fit = tp.rank_one(W_STATE, symmetric=symmetric, init=[torch.eye(2)[:, 1:]] * 3)
    assert fit.weights.item() == pytest.approx(2 / 3)
    assert tp.rank_one(torch.zeros(3, 3, 3), symmetric=symmetric).weights.item() == 0


def test_more_starts_find_a_better_maximum():
    a = torch.randn(8, 8, 8, dtype=torch.float64)
    single = [tp.rank_one(a, init="random", seed=seed).weights.item() for seed in range(8)]
    assert min(single) < max(single) - 0.01
    assert tp.rank_one(a, starts=64).weights.item() >= max(single) - 1e-9


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("structure", ["general", "symmetric", "hermitian"])
@pytest.mark.parametrize("conjugate", [True, False])
def test_commuting_matrices_become_diagonal(dtype, structure, conjugate):
    q = orthonormal(12, 12, dtype=dtype)
    matrices = (
        q
        * torch.randn(30, 1, 12, dtype=torch.float64)
        @ (q.mH if structure == "hermitian" else q.mT)
    )
    fit = tp.joint_diagonalize(list(matrices), structure=structure, conjugate=conjugate)
    u, v = (x if conjugate else x.conj() for x in fit.factors)
    product = u.mH @ matrices @ (u if structure == "hermitian" else v.conj())
    torch.testing.assert_close(product, fit.weights.diag_embed(), atol=1e-9, rtol=0)
    assert max(fit.relative_error, true_error(matrices, fit)) < 1e-9


def test_weights_count_like_repeats():
    a, b = torch.randn(2, 4, 4, 4, dtype=torch.float64)
    weighted = tp.joint_diagonalize([a, b], 2, weights=[1, 3])
    repeated = tp.joint_diagonalize([a, b, b, b], 2, init=weighted)
    assert weighted.report.objective[-1] == pytest.approx(repeated.report.objective[-1])
    assert weighted.relative_error == pytest.approx(repeated.relative_error)


CUBE = torch.arange(27.0).view(3, 3, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.rank_one(CUBE, symmetric=True), r"not symmetric.* by 0\.\d+ of its norm"),
        (lambda: tp.rank_one(CUBE + CUBE.transpose(0, 1), symmetric=True), r"\(1, 2, 0\)"),
        (lambda: tp.rank_one(CUBE[:2], symmetric=True), "equal sizes"),
        (
            lambda: tp.joint_diagonalize([torch.eye(2), 1j * torch.eye(2)], structure="hermitian"),
            r"tensors\[1\] is not Hermitian.* by 2 of",
        ),
        (lambda: tp.joint_diagonalize([CUBE], structure="hermitian"), "takes matrices"),
        (lambda: tp.joint_diagonalize([CUBE, CUBE[:2]]), "one shape"),
        (lambda: tp.joint_diagonalize([]), "empty"),
        (lambda: tp.joint_diagonalize(CUBE, weights=[1, 2]), "each of the 3 tensors"),
        (lambda: tp.joint_diagonalize(CUBE, weights=[1, -2, 1]), "≥ 0"),
        (lambda: tp.joint_diagonalize(CUBE, weights=[0, 0, 0]), "all zero"),
        (lambda: tp.joint_diagonalize(CUBE, structure="skew"), "structure must be"),
        (lambda: tp.orthogonal_cp(CUBE[:, :2], 3), "rank 3 for mode 1 exceeds its size 2"),
        (lambda: tp.rank_one(CUBE / 0), "NaN"),
        (lambda: tp.rank_one(CUBE, starts=0), "starts"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def off_diagonal(matrices, fit):
    u, v = fit.factors
    product = u.mH @ matrices.to(u.dtype) @ v.conj()
    return float((product - product.diagonal(dim1=1, dim2=2).diag_embed()).abs().max())


@pytest.mark.parametrize("structure", ["general", "symmetric", "hermitian", "normal"])
@pytest.mark.parametrize("offset", [0, 1e4, 1e9])
def test_commuting_matrices_take_few_sweeps_at_any_offset(structure, offset):
    q = orthonormal(8, 8)
    matrices = q * (offset + torch.randn(3, 1, 8, dtype=torch.float64)) @ q.T
    fit = tp.joint_diagonalize(matrices, structure=structure)
    assert off_diagonal(matrices, fit) < 1e-13 * (1 + offset)
    assert fit.report.sweeps <= 8
    assert fit.report.objective[-1] == pytest.approx(float(fit.weights.abs().square().sum()))


@pytest.mark.parametrize("dtype", DOUBLE)
def test_a_multiple_of_the_identity_changes_no_vector(dtype):
    q, noise = orthonormal(10, 10, dtype=dtype), 0.05 * torch.randn(4, 10, 10, dtype=dtype)
    matrices = q * torch.randn(4, 1, 10) @ q.mH + noise + noise.mH
    plain, shifted = (
        tp.joint_diagonalize(
            matrices + c * torch.eye(10), structure="hermitian", weights=[1, 2, 3, 4]
        )
        for c in (0, 1e6)
    )
    overlap = (plain.factors[0].mH @ shifted.factors[0]).abs()
    assert (overlap - overlap.round()).abs().max() < 1e-8
    assert shifted.report.sweeps < 40
    assert shifted.diagnose().verdict is tp.Verdict.MAXIMUM


def test_repeated_eigenvalues_and_multiples_of_the_identity_alone():
    q = orthonormal(6, 6)
    projector = q[:, :2] @ q[:, :2].T
    for matrices in (projector[None], torch.eye(6).double().expand(2, 6, 6)):
        assert off_diagonal(matrices, tp.joint_diagonalize(matrices, structure="hermitian")) < 1e-14


@pytest.mark.parametrize("rank", [2, 4])
def test_normal_matrices_give_the_fourier_basis(rank):
    shift = torch.eye(4, dtype=torch.float64).roll(1, 0)
    matrices = torch.stack([shift, shift @ shift])
    with pytest.raises(ValueError, match="structure='normal'"):
        tp.joint_diagonalize(matrices, structure="hermitian")
    fit = tp.joint_diagonalize(matrices, rank, structure="normal")
    u, fourier = fit.factors[0], torch.fft.fft(torch.eye(4, dtype=torch.float64), norm="ortho")
    assert ((fourier.mH @ u).abs().amax(0) - 1).abs().max() < 1e-12
    torch.testing.assert_close(matrices.to(u.dtype) @ u, u * fit.weights.unsqueeze(1))
    assert fit.relative_error == pytest.approx(true_error(matrices + 0j, fit), abs=1e-12)
    with pytest.raises(ValueError, match=r"tensors\[1\] is not normal"):
        tp.joint_diagonalize([shift, shift.triu()], structure="normal")


@pytest.mark.parametrize("structure", ["general", "hermitian", "normal"])
def test_a_stack_in_slabs_equals_the_stack_in_memory(structure):
    q, noise = orthonormal(6, 6), 0.01 * torch.randn(30, 6, 6, dtype=torch.float64)
    matrices = q * torch.randn(30, 1, 6) @ q.T + noise + noise.mT
    whole, cut = (
        tp.joint_diagonalize(matrices, structure=structure, memory=m) for m in (None, 9000)
    )
    torch.testing.assert_close(cut.to_tensor(), whole.to_tensor())
