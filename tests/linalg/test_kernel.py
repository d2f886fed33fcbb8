"""Loading, threads and processes."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from matrices import DTYPES, assert_contract, families, orthonormal

import torch_polar as tp
from torch_polar.linalg import _kernel, _tangent


@pytest.mark.skipif(os.environ.get("TORCH_POLAR_CPU") == "portable", reason="asked for")
def test_the_compiled_kernel_is_the_one_under_test():
    info = tp.kernel_info()
    assert info["compiled"], info["reason"]
    assert info["cpu"] == os.environ.get("TORCH_POLAR_CPU", info["cpu_available"][0])
    with torch.profiler.profile() as profile:
        tp.polar_factor(torch.randn(8, 4))
    assert "torch_polar::_factor" in {event.name for event in profile.events()}


def test_a_broken_binary_warns_once_and_the_package_works(tmp_path):
    package = tmp_path / "torch_polar"
    shutil.copytree(Path(tp.__file__).parent, package, ignore=shutil.ignore_patterns("*.so"))
    (package / "_cpu.abi3.so").write_bytes(b"not a library")
    program = """
import torch, torch_polar as tp
for _ in range(2):
    fit = tp.tucker(torch.ones(4, 5, 6), 1)
info = tp.kernel_info()
print(info["compiled"], info["cpu"], "did not load" in info["reason"], fit.relative_error < 1e-6)
"""
    environment = {k: v for k, v in os.environ.items() if k != "TORCH_POLAR_CPU"}
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", program]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["False", "portable", "True", "True"], done.stderr
    assert done.stderr.count("portable path because _cpu.abi3.so did not load") == 1


@pytest.mark.skipif(not _kernel.COMPILED, reason="needs the kernel")
def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="cannot run the kernel variant 'mmx'"):
        _kernel.use_instruction_set("mmx")


@pytest.mark.parametrize("shape", [(700, 5, 3), (4, 200, 90), (1, 3000, 20), (1, 20, 3001)])
def test_threads_share_a_batch_and_one_matrix(shape):
    cases = families(*shape, torch.complex64)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        results = {name: tp.polar_factor(cases[name]) for name in ("gaussian", "half rank")}
    finally:
        torch.set_num_threads(before)
    for name, u in results.items():
        assert_contract(cases[name], u, name)


def test_calls_from_several_python_threads():
    inputs = [torch.randn(40, 9 + i, 2 + i % 20) for i in range(48)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(tp.polar_factor, inputs))
    torch.testing.assert_close(results, [tp.polar_factor(x) for x in inputs])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_dataloader_workers():
    inputs = torch.randn(4, 300, 32, 16)
    expected = tp.polar_factor(inputs)  # starts the thread pool before the fork
    loader = torch.utils.data.DataLoader(
        inputs,
        None,
        collate_fn=tp.polar_factor,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    torch.testing.assert_close(torch.stack(list(loader)), expected)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(19, 6, 3), (2, 40, 18)])
def test_fused_measure_equals_the_portable_one(monkeypatch, dtype, shape):
    arguments = orthonormal(*shape, dtype=dtype), *torch.randn(2, *shape, dtype=dtype)
    fused = _tangent.measure(*arguments)
    monkeypatch.setattr(_tangent, "on_kernel", lambda x: False)
    torch.testing.assert_close(fused, _tangent.measure(*arguments), atol=1e-3, rtol=1e-5)
