"""Which code CUDA tensors reach, and what users are told. The kernel here is a stand-in."""

import functools
import warnings

import pytest
import torch
from matrices import assert_contract
from torch.utils.flop_counter import FlopCounterMode

import torch_polar as tp
from torch_polar.linalg import _binary, _cuda, _derivative, _dispatch, _kernel, _portable, _products

load_binary = _binary.load


class AsIfOnCuda(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cpu, is_cuda = False, True


def matrices(*shape):
    return torch.randn(shape).as_subclass(AsIfOnCuda)


@pytest.fixture(autouse=True)
def calls(monkeypatch, tmp_path):
    """A fresh process with a CUDA torch and a sound kernel. Lists the routes taken."""
    taken = []

    def recorded(name, function):
        return lambda *args: taken.append(name) or function(*args)

    monkeypatch.delenv("TORCH_POLAR_CUDA", raising=False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(_binary, "_PACKAGE", tmp_path)
    monkeypatch.setattr(_binary, "load", lambda name: None)
    monkeypatch.setattr(_cuda, "_failures", {})
    monkeypatch.setattr(_cuda, "_load", functools.cache(_cuda._load.__wrapped__))
    monkeypatch.setattr(_cuda, "factor", recorded("kernel", _portable.polar_factor))
    monkeypatch.setattr(_cuda, "derivative", recorded("derivative", _derivative.derivative))
    monkeypatch.setattr(
        _cuda,
        "step",
        lambda u, grad, _, rates, *rule: _portable.polar_factor(u - rates[0, 0] * grad),
    )
    monkeypatch.setattr(_products, "polar_factor", recorded("products", _products.polar_factor))
    return taken


def assert_falls_back(reason):
    x = matrices(2, 5, 3)
    with pytest.warns(RuntimeWarning, match=reason):
        assert_contract(x, _dispatch.factor(x))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_contract(x, _dispatch.factor(x))
    assert tp.kernel_info()["cuda"].startswith("not in use")
    assert reason in tp.kernel_info()["cuda"]


def test_routes_by_shape_after_one_self_test(calls):
    assert tp.kernel_info()["cuda"] == "loaded, not yet used"
    random_state = torch.get_rng_state()
    assert _cuda.usable(torch.device("cpu"))
    assert torch.equal(torch.get_rng_state(), random_state)
    assert tp.kernel_info()["cuda"] == "in use on cpu"
    calls.clear()
    for shape in ((64, 2048), (65, 65), (2049, 64), (0, 3, 3), (128, 65, 65)):
        x = matrices(*shape)
        _dispatch.derivative(x, _dispatch.factor(x), x)
    assert calls == ["kernel", "derivative", "products", "products", "kernel", "derivative"]


@pytest.mark.parametrize("name", ["factor", "derivative", "step"])
@pytest.mark.parametrize("error", [1 + 1e-9, torch.nan])
def test_a_wrong_kernel_is_not_used(monkeypatch, name, error):
    sound = getattr(_cuda, name)
    monkeypatch.setattr(_cuda, name, lambda *args: sound(*args) * error)
    assert_falls_back("differs from the portable path")


def test_a_kernel_that_cannot_launch_is_not_used(monkeypatch):
    def refuse(x):
        raise RuntimeError("no kernel image is available")

    monkeypatch.setattr(_cuda, "factor", refuse)
    assert_falls_back("no kernel image is available")


@pytest.mark.parametrize(
    ("file", "reason"),
    [("other", "was not built"), ("_cuda_failure.txt", "nvcc failed"), ("_cuda.so", "not load")],
)
def test_a_missing_or_broken_binary_is_explained(monkeypatch, tmp_path, file, reason):
    (tmp_path / file).write_text("nvcc failed")
    monkeypatch.setattr(_binary, "load", load_binary)
    assert_falls_back(reason)


@pytest.mark.filterwarnings("error")
def test_switching_it_off_is_silent(monkeypatch, calls):
    monkeypatch.setenv("TORCH_POLAR_CUDA", "0")
    x = matrices(5, 3)
    assert_contract(x, _dispatch.factor(x))
    assert calls == ["products"]
    assert tp.kernel_info()["cuda"] == "not in use: TORCH_POLAR_CUDA=0 is set"


@pytest.mark.filterwarnings("error")
def test_the_self_test_passes_under_a_dispatch_mode(monkeypatch):
    if not _kernel.COMPILED:
        pytest.skip("the CPU kernel stands in for the CUDA one")
    monkeypatch.setattr(_cuda, "derivative", torch.ops.torch_polar._derivative)
    monkeypatch.setattr(_dispatch, "on_kernel", lambda x: False)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    with FlopCounterMode(display=False):
        tp.polar_factor(torch.randn(5, 3))
    assert tp.kernel_info()["cuda"] == "in use on cpu"
