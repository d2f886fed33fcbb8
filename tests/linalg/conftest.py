import pytest

from torch_polar.linalg import _dispatch, _kernel

VARIANTS = _kernel.instruction_sets() if _kernel.COMPILED else []


@pytest.fixture(params=[*VARIANTS, "portable"])
def variant(request, monkeypatch):
    """Forces each instruction set that this processor has, then the portable path."""
    if request.param == "portable":
        monkeypatch.setattr(_dispatch, "on_kernel", lambda x: False)
        yield request.param
        return
    before = _kernel.kernel_info()["cpu"]
    _kernel.use_instruction_set(request.param)
    assert _kernel.kernel_info()["cpu"] == request.param
    yield request.param
    _kernel.use_instruction_set(before)
