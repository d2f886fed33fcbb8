import os

import pytest
import torch

from torch_polar.linalg import _cuda

collect_ignore = ["check.py"]


@pytest.fixture
def kernel(device, monkeypatch):
    """The device of the CUDA kernel: a GPU, or the CPU when check.py has built the emulation."""
    if device.type == "cuda":
        assert _cuda._load() is None
    elif emulation := os.environ.get("TORCH_POLAR_EMULATION"):
        torch.ops.load_library(emulation)
        monkeypatch.setattr(_cuda, "_stream", lambda x: 7)  # the shim's only stream
    else:
        pytest.skip("needs --device cuda, or make cuda-check")
    return device


@pytest.fixture
def gpu(device):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    assert _cuda.usable(torch.empty(0, device=device).device)
    return device
