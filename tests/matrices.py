"""Test matrices, and the accuracy contract of the polar decomposition."""

import torch

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def double(dtype):
    return torch.promote_types(dtype, torch.float64)


def orthonormal(*shape, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(shape, dtype=dtype)).Q


def with_spectrum(batch, m, n, values, dtype):
    left, right = (orthonormal(batch, size, min(m, n), dtype=double(dtype)) for size in (m, n))
    return ((left * values) @ right.mH).to(dtype)


def families(batch, m, n, dtype):
    """Batches of m×n matrices by name: easy ones, and those known to break polar iterations."""
    k = min(m, n)
    index = torch.arange(k, dtype=torch.float64)
    ramp = index / max(k - 1, 1)
    gaussian = torch.randn(batch, m, n, dtype=dtype)
    eye = torch.eye(m, n, dtype=dtype).expand(batch, m, n)
    spectra = {f"condition 1e{p}": 10 ** (-p * ramp) for p in (0, 0.1, 1, 2, 3, 4, 6, 9, 13, 17)}
    for p in (1, 2, 4, 8):
        spectra[f"one small 1e{p}"] = torch.where(index == k - 1, 10.0**-p, 1.0)
        spectra[f"one large 1e{p}"] = torch.where(index == 0, 1.0, 10.0**-p)
    spectra["half rank"] = (index < (k + 1) // 2).double()
    spectra["rank one"] = (index == 0).double()
    result = {name: with_spectrum(batch, m, n, values, dtype) for name, values in spectra.items()}
    upper = torch.ones(m, n, dtype=dtype).triu(1)
    kahan = (eye - 0.3 * upper) * (0.91**0.5) ** torch.arange(m).unsqueeze(1)
    hilbert = 1 / (torch.arange(m).unsqueeze(1) + torch.arange(n) + 1).to(dtype)
    result |= {
        "gaussian": gaussian,
        "nearly orthonormal": result["condition 1e0"] + 1e-3 * gaussian / max(m, n) ** 0.5,
        "zero": gaussian * 0,
        "constant": torch.full_like(gaussian, 0.1),
        "positive": gaussian.abs().to(dtype) + 1,
        "zero columns": gaussian * (torch.arange(n) % 3 == 1),
        "repeated columns": gaussian[..., torch.arange(n) // 2],
        "graded columns": gaussian * torch.logspace(0, -30, n).to(dtype),
        "graded rows": gaussian * torch.logspace(-30, 0, m).to(dtype).unsqueeze(1),
        "sparse": gaussian * (torch.rand(batch, m, n) < 1 / max(m, n)),
        "shift": eye.roll(1, -1).triu(1),
        "triangular": gaussian.triu(),
        "minus ones": eye - upper,
        "kahan": kahan,
        "hilbert": hilbert.expand(batch, m, n),
    }
    return result


def contract_errors(x, u):
    """Loss of orthogonality, residual and most negative eigenvalue of H, in units of eps."""
    eps = torch.finfo(x.dtype).eps
    x, u = (t.cpu().to(double(t.dtype)) for t in (x, u))
    if x.shape[-2] < x.shape[-1]:
        x, u = x.mH, u.mH
    peak = x.abs().amax((-2, -1), keepdim=True)
    x = x * torch.where(peak > 0, peak, 1).sqrt().reciprocal() * peak.clamp_min(1e-320).rsqrt()
    norm = torch.linalg.matrix_norm(x).clamp_min(1e-300)

    def inner(a, b):  # in short runs, or the check's own rounding would exceed the bound
        runs = zip(a.split(32, -2), b.split(32, -2), strict=True)
        return torch.stack([p.mH @ q for p, q in runs], -1).sum(-1)

    h = inner(u, x)
    h = (h + h.mH) / 2
    errors = (
        (inner(u, u) - torch.eye(u.shape[-1])).abs(),
        torch.linalg.matrix_norm(x - u @ h) / norm,
        -torch.linalg.eigvalsh(h.nan_to_num())[..., 0] / norm,
    )
    return [error.max().item() / eps for error in errors]


def assert_contract(x, u, label=""):
    assert u.shape == x.shape
    assert u.dtype == x.dtype
    errors = contract_errors(x, u)
    assert all(error <= 50 for error in errors), f"{label} {tuple(x.shape)}: {errors} eps"
