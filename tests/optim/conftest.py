import pytest

from torch_polar.linalg import _dispatch, _kernel


@pytest.fixture(params=["fused", "portable"])
def path(request, monkeypatch):
    """Runs a test through the kernel, and again without it."""
    if request.param == "portable":
        monkeypatch.setattr(_dispatch, "on_kernel", lambda x: False)
    elif not _kernel.COMPILED:
        pytest.skip("the kernel is not compiled")
