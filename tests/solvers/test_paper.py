"""With a numeric shift, every solver follows a literal transcription of the paper's algorithm."""

import numpy as np
import pytest
import scipy.linalg
import torch
from matrices import orthonormal
from tensors import DOUBLE, multiply, random_symmetric

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("ignore::torch_polar.ConvergenceWarning")
SWEEPS = 6


def apdoi(gradient, start, gamma):
    """Algorithms APDOI and APDOI-S; with one block, PDOI and PDOI-S."""
    u, iterates = [x.numpy() for x in start], []
    for _ in range(SWEEPS):
        for i in range(len(u)):
            u[i] = scipy.linalg.polar(gradient(u, i) + gamma * u[i])[0]
        iterates.append(list(u))
    return iterates


def contracted(a, u, skip, conjugate):
    """The paper's V: A times U† in every mode but one, with that mode first."""
    for j, factor in enumerate(u):
        if j != skip:
            dagger = factor.conj().T if conjugate else factor.T
            a = np.moveaxis(np.tensordot(dagger, a, (1, j)), 0, j)
    return np.moveaxis(a, skip, 0)


def compression_gradient(tensors, alpha, conjugate=True):
    def gradient(u, i):
        total = 0
        for weight, a in zip(alpha, tensors, strict=True):
            v = contracted(a.numpy(), u, i, conjugate).reshape(len(u[i]), -1)
            gram = v @ v.conj().T
            total = total + 2 * weight * (gram if conjugate else gram.conj()) @ u[i]
        return total

    return gradient


def diagonal_gradient(tensors, alpha, conjugate=True, symmetric=False):
    def gradient(u, i):
        order = tensors[0].dim()
        total = np.zeros_like(u[i])
        for weight, a in zip(alpha, tensors, strict=True):
            fibres = contracted(a.numpy(), u * order if symmetric else u, i, conjugate)
            for p, column in enumerate(u[i].T):
                v = fibres[(slice(None), *[p] * (order - 1))]
                w = (column.conj() if conjugate else column) @ v
                total[:, p] += 2 * weight * (w.conj() * v if conjugate else w * v.conj())
        return total * (order if symmetric else 1)

    return gradient


def assert_follows(solver, gradient, start, gamma):
    seen = []
    options = {"shift": gamma, "tol": 0, "gtol": 0, "max_iter": SWEEPS}
    solver(callback=lambda sweep: seen.append(sweep.factors), **options)
    for ours, theirs in zip(seen, apdoi(gradient, start, gamma), strict=True):
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a.numpy(), b, atol=1e-10)


def problem(shape, ranks, dtype, count=1):
    tensors = [torch.randn(shape, dtype=dtype) for _ in range(count)]
    return tensors, [orthonormal(n, r, dtype=dtype) for n, r in zip(shape, ranks, strict=True)]


every_case = pytest.mark.parametrize(("dtype", "gamma"), [(d, g) for d in DOUBLE for g in (0, 2.5)])
both_daggers = pytest.mark.parametrize("conjugate", [True, False])


@every_case
@pytest.mark.parametrize("order", [2, 3, 4])
def test_lmpd(dtype, gamma, order):
    (a,), start = problem((6, 5, 4, 3)[:order], (2, 2, 3, 2)[:order], dtype)
    gradient = compression_gradient([a], [1])
    assert_follows(lambda **k: tp.tucker(a, init=start, **k), gradient, start, gamma)


@every_case
def test_maximize_with_autograd_is_apdoi(dtype, gamma):
    (a,), start = problem((6, 5, 4), (3, 2, 2), dtype)

    def f(*u):
        return multiply(a, [x.mH for x in u]).abs().square().sum()

    gradient = compression_gradient([a], [1])
    assert_follows(lambda **k: tp.maximize(f, start, **k), gradient, start, gamma)


@every_case
def test_maximize_on_one_matrix_is_pdoi(dtype, gamma):
    a, start = random_symmetric(5, 3, dtype), [orthonormal(5, 2, dtype=dtype)]

    def g(u):
        return torch.einsum("ijk,ip,jp,kp->p", a, *[u.conj()] * 3).abs().square().sum()

    gradient = diagonal_gradient([a], [1], symmetric=True)
    assert_follows(lambda **k: tp.maximize(g, start[0], **k), gradient, start, gamma)


@every_case
@both_daggers
def test_joint_compression(dtype, gamma, conjugate):
    tensors, start = problem((6, 5, 4), (3, 2, 2), dtype, 3)
    options = {"weights": [0.5, 2, 1], "conjugate": conjugate, "init": start}
    gradient = compression_gradient(tensors, options["weights"], conjugate)
    assert_follows(lambda **k: tp.joint_tucker(tensors, **options, **k), gradient, start, gamma)


@every_case
@both_daggers
@pytest.mark.parametrize("order", [2, 3, 5])
def test_joint_diagonalization(dtype, gamma, conjugate, order):
    tensors, start = problem((5, 4, 3, 3, 2)[:order], [2] * order, dtype, 3)
    options = {"weights": [0.5, 2, 1], "conjugate": conjugate, "init": start}
    gradient = diagonal_gradient(tensors, options["weights"], conjugate)
    assert_follows(
        lambda **k: tp.joint_diagonalize(tensors, 2, **options, **k), gradient, start, gamma
    )


@every_case
@both_daggers
@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_symmetric_diagonalization(dtype, gamma, conjugate, order):
    tensors = [random_symmetric(4, order, dtype) for _ in range(2)]
    start = [orthonormal(4, 2, dtype=dtype)]
    options = {"weights": [3, 1], "conjugate": conjugate, "init": start, "structure": "symmetric"}
    gradient = diagonal_gradient(tensors, options["weights"], conjugate, symmetric=True)
    assert_follows(
        lambda **k: tp.joint_diagonalize(tensors, 2, **options, **k), gradient, start, gamma
    )


@every_case
def test_hermitian_gradient_is_that_of_autograd(dtype, gamma):
    a = torch.randn(3, 5, 5, dtype=dtype)
    a, start = a + a.mH, [orthonormal(5, 3, dtype=dtype)]

    def gradient(u, _):
        with torch.enable_grad():
            x = torch.tensor(u[0], requires_grad=True)
            (x.mH @ a @ x).diagonal(dim1=1, dim2=2).abs().square().sum().backward()
        return x.grad.numpy()

    options = {"structure": "hermitian", "init": start}
    assert_follows(lambda **k: tp.joint_diagonalize(a, 3, **options, **k), gradient, start, gamma)


def test_a_numeric_shift_is_in_the_units_of_the_data():
    (a,), start = problem((6, 5, 4), (3, 2, 2), torch.float64)
    a = a * 1e70
    gradient = compression_gradient([a], [1])
    assert_follows(lambda **k: tp.tucker(a, init=start, **k), gradient, start, 3e140)


def test_hooi_takes_leading_singular_vectors():
    (a,), start = problem((6, 5, 4), (3, 2, 2), torch.complex128)
    u = [x.numpy() for x in start]
    for _, i in np.ndindex(2, 3):
        v = contracted(a.numpy(), u, i, True).reshape(len(u[i]), -1)
        u[i] = np.linalg.svd(v)[0][:, : u[i].shape[1]]
    fit = tp.tucker(a, init=start, method="hooi", max_iter=2, tol=0)
    for ours, theirs in zip(fit.factors, u, strict=True):
        np.testing.assert_allclose(ours @ ours.mH, theirs @ theirs.conj().T, atol=1e-10)


def test_the_shift_brings_the_iterates_to_rest():
    """The paper's second experiment: the third gradient has rank 1 but two columns."""
    a = torch.randn(10, 10, 10, dtype=torch.complex128)
    options = {"init": "random", "tol": 0, "gtol": 0, "max_iter": 1000}
    assert tp.tucker(a, (1, 1, 2), shift=0.01, **options).report.step[-1] < 1e-9
    assert max(tp.tucker(a, (1, 1, 2), shift=0, **options).report.step[-50:]) > 0.1
