"""What only a real GPU can show."""

import pytest
import torch
from matrices import assert_contract

import torch_polar as tp


@pytest.mark.parametrize("shape", [(100_001, 3, 3), (3000, 40, 20), (8, 2048, 64)], ids=str)
def test_forward_and_backward_never_wait_for_the_device(gpu, shape):
    x = torch.randn(shape, device=gpu, requires_grad=True)
    direction = torch.randn_like(x)
    torch.cuda.set_sync_debug_mode("error")
    try:
        u = tp.polar_factor(x)
        u.backward(direction)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_contract(x.detach(), u.detach())


def test_a_graph_captures_the_kernel(gpu):
    # Capture runs on a stream of its own, and fails if anything is launched on the default one.
    x, graph = torch.randn(5, 2000, 30, device=gpu), torch.cuda.CUDAGraph()
    with torch.cuda.device(x.device), torch.cuda.graph(graph):
        u = tp.polar_factor(x)
    x.normal_()
    graph.replay()
    assert_contract(x, u)


def test_a_graph_captures_a_step(gpu):
    eager, captured = (
        tp.StiefelPolarOptimizer.from_shapes([(40, 9)] * 2, device=gpu, seed=0, capturable=True)
        for _ in range(2)
    )
    for optimizer in (eager, captured):
        for factor in optimizer.factors:
            factor.grad = factor.detach().flip(0)
        optimizer.step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured.step()
    for _ in range(3):
        eager.step()
        graph.replay()
    torch.testing.assert_close(captured.factors, eager.factors)


def test_runs_on_the_device_of_its_input(gpu):
    current = torch.cuda.current_device()
    for index in range(torch.cuda.device_count()):
        x = torch.randn(7, 20, 9, device=f"cuda:{index}")
        u = tp.polar_factor(x)
        assert (u.device, torch.cuda.current_device()) == (x.device, current)
        assert_contract(x, u)


@pytest.mark.parametrize("shape", [(64, 32), (700, 300)], ids=str)
def test_tf32_and_autocast_do_not_lower_the_accuracy(gpu, shape, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    x = torch.randn(shape, device=gpu)
    with torch.autocast("cuda"):
        u = tp.polar_factor(x)
    assert_contract(x, u)
