"""Data and measures for the tests of the codec."""

import numpy as np

from torch_polar.codec import PackedTensor


def field(shape, dtype="float32", noise=0.5, seed=0):
    """Waves between about 20 and 180, with noise."""
    random = np.random.default_rng(seed)
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij", sparse=True)
    values = 100 + noise * random.standard_normal(shape)
    for k in range(1, 7):
        phase = sum(3 * k * random.standard_normal() * axis for axis in axes)
        values = values + 30 / k * np.exp(1j * (phase + k))
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def unpack(data):
    return PackedTensor(data)[...]


def distance(x, y):
    assert (x.shape, x.dtype) == (y.shape, y.dtype)
    return np.abs(x.astype(complex) - y)


def norm(x):
    return np.linalg.norm(x.astype(complex).ravel())
