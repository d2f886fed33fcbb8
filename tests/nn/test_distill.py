"""Training a compressed model towards its original."""

import copy
import json

import pytest
import torch
from networks import batch, build
from torch import nn
from torch.testing import assert_close

import torch_polar as tp
from torch_polar.nn.compression.calibration import read_batches
from torch_polar.nn.distillation._signals import block_names, signals_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_polar.nn.CompressionWarning")


def perceptron(dtype=torch.float32):
    """A model, one fitted to its weights alone, and inputs of a few directions, which it suits."""
    model = nn.Sequential(nn.Linear(24, 48), nn.Tanh(), nn.Linear(48, 16)).to(dtype)
    inputs = (torch.randn(1200, 3) @ torch.randn(3, 24)).to(dtype)
    return model, tp.compress(model, rank=8)[0], inputs


@torch.no_grad()
def distance(model, original, x):
    return (model(x) - original(x)).abs().double().norm().item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_the_model_gets_closer_on_new_inputs_and_its_factors_stay_orthonormal(dtype):
    model, small, x = perceptron(dtype)
    new, report = tp.distill(small, model, x[:1000], epochs=2)
    assert distance(new, model, x[1000:]) < 0.5 * distance(small, model, x[1000:])
    assert report.output_error < 0.5 * report.output_error_before
    assert (report.agreement, report.notes) == (None, ())
    assert {parameter.dtype for parameter in new.parameters()} == {dtype}
    for factor, old in zip(new[0].factors, small[0].factors, strict=True):
        assert isinstance(factor, tp.StiefelParameter)
        assert not torch.equal(factor, old)
        assert (factor.mH @ factor - torch.eye(8)).abs().max() < 10 * torch.finfo(dtype).eps
    assert json.loads(json.dumps(report.to_dict()))["steps"] == report.steps > 0


def test_neither_argument_changes_and_modes_and_frozen_flags_are_kept():
    model = nn.Sequential(
        nn.Conv1d(4, 16, 3), nn.BatchNorm1d(16), nn.ReLU(True), nn.Dropout(), nn.Conv1d(16, 16, 3)
    )
    small, _ = tp.compress(model, rank=3)
    small[0].requires_grad_(False)
    x = torch.randn(64, 4, 16)
    before = copy.deepcopy([model.state_dict(), small.state_dict(), x, torch.get_rng_state()])
    with torch.inference_mode():
        new, report = tp.distill(small, model, [(x, torch.zeros(64))], lr=0.03)
    assert_close([model.state_dict(), small.state_dict(), x, torch.get_rng_state()], before)
    assert all(module.training for x in (model, small, new) for module in x.modules())
    assert all(p.grad is None for x in (model, small, new) for p in x.parameters())
    assert_close(new[0].state_dict(), small[0].state_dict(), rtol=0, atol=0)
    assert_close(dict(new.named_buffers()), dict(small.named_buffers()), rtol=0, atol=0)
    assert [p.requires_grad for p in new.parameters()] == [
        p.requires_grad for p in small.parameters()
    ]
    assert (report.lr, report.steps > 0) == (0.03, True)


def test_a_model_that_is_all_frozen_is_trained():
    model, small, x = perceptron()
    new, report = tp.distill(small.requires_grad_(False), model, x[:200], lr=0.03)
    assert report.output_error < report.output_error_before
    assert not any(parameter.requires_grad for parameter in new.parameters())


@pytest.mark.parametrize("lr", [30, 1e30])
def test_a_ruinous_rate_gives_the_model_back(lr):
    model, small, x = perceptron()
    new, report = tp.distill(small, model, x[:200], lr=lr)
    assert_close(new.state_dict(), small.state_dict(), rtol=0, atol=0)
    assert new is not small
    assert (report.steps, report.output_error) == (0, report.output_error_before)
    assert "did not help" in str(report)


def test_a_batch_with_nan_is_skipped():
    model, small, x = perceptron()
    batches = [*x[:100].split(10), torch.full((1, 24), torch.nan)]
    report = tp.distill(small, model, batches, lr=0.03, validation=x[1000:])[1]
    assert (report.steps, report.output_error < report.output_error_before) == (10, True)
    assert "1 steps were skipped" in str(report)


def test_the_validation_decides():
    model, _, x = perceptron()
    other = torch.randn(500, 3) @ torch.randn(3, 24)
    small, _ = tp.compress(model, rank=8, calibration=other)
    assert tp.distill(small, model, x[:300], lr=0.1)[1].steps > 0
    assert tp.distill(small, model, x[:300], lr=0.1, validation=other)[1].steps == 0


@pytest.mark.parametrize(("family", "forms"), [("qwen", "auto"), ("t5", "tucker")])
def test_a_transformers_model_is_reported_truly_and_still_saves(family, forms, tmp_path, capsys):
    model = build(family)
    inputs, checks = batch(model, 96), batch(model, 16)
    small, _ = tp.compress(model, ratio=2.5, forms=forms)
    new, report = tp.distill(small, model, inputs, validation=checks, progress=True)
    assert "Distilling" in capsys.readouterr().err
    new.save_pretrained(tmp_path)
    loaded = tp.load_pretrained(tmp_path)
    old, found = (x(**checks).logits.flatten(0, 1).log_softmax(1) for x in (model, loaded))
    divergence = nn.functional.kl_div(found, old, log_target=True, reduction="batchmean")
    assert report.divergence == pytest.approx(divergence.item(), rel=1e-2)
    assert report.divergence < report.divergence_before
    assert report.agreement == pytest.approx((old.argmax(1) == found.argmax(1)).float().mean())
    assert sum(map(torch.numel, loaded.parameters())) == sum(map(torch.numel, small.parameters()))


def test_blocks_that_are_apart_learn_from_their_own_outputs_alone():
    def block():
        return nn.Sequential(nn.Linear(8, 8), nn.ReLU(True))

    model, small = (nn.Sequential(block(), block(), block(), nn.Linear(8, 2)) for _ in range(2))
    (inputs,), names = read_batches(model, torch.randn(32, 8), "x"), list(block_names(model))
    assert names == ["0", "1", "2"]
    wanted = signals_of(model, inputs, names)
    for apart, reached in [(None, [True, True, True]), (wanted, [False, False, True])]:
        small.zero_grad()
        signals_of(small, inputs, names, apart).outputs[0].values.sum().backward()
        assert [x[0].weight.grad is not None for x in small[:3]] == reached


class Masked(nn.Sequential):
    def forward(self, x):
        return super().forward(x).masked_fill(torch.arange(16) < 3, -torch.inf).log_softmax(-1)


def test_classes_that_are_masked_out_do_no_harm():
    model, small, x = perceptron()
    report = tp.distill(Masked(*small), Masked(*model), x[:400], lr=0.03)[1]
    assert report.divergence < 0.7 * report.divergence_before


def test_bad_arguments():
    model, small, x = perceptron()
    for arguments, options, message in [
        ((small, model, []), {}, "no batch"),
        ((small, model, x[:1]), {}, "too few"),
        ((small, model, x[:, :5]), {}, "fails on training batch 0"),
        ((small, model[:2], x), {}, "same outputs"),
        ((small, None, x), {}, "original must be"),
        ((small, model, x), {"epochs": 0}, "positive integer"),
        ((small, model, x), {"lr": -1}, "positive number"),
        ((small, model, x * torch.nan), {}, "finite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tp.distill(*arguments, **options)


@pytest.mark.parametrize("kind", ["linear", "convolution", "transposed"])
def test_a_weight_learns_along_the_weak_directions_of_its_inputs(kind):
    """One strong direction would hold plain Adam to a rate at which the others never move."""
    from transformers.pytorch_utils import Conv1D

    make = {
        "linear": lambda: nn.Linear(64, 8),
        "convolution": lambda: nn.Conv1d(64, 8, 1),
        "transposed": lambda: Conv1D(8, 64),
    }[kind]
    model, x = make(), torch.randn(1200, 64) + 10 * torch.randn(1200, 1)
    small, change = copy.deepcopy(model), 0.3 * model.weight.std() * torch.randn_like(model.weight)
    small.weight.data += change - change.mean(0 if kind == "transposed" else 1, keepdim=True)
    x = x[..., None] if kind == "convolution" else x
    new, _ = tp.distill(small, model, x[:1000].split(8))
    assert distance(new, model, x[1000:]) < 0.2 * distance(small, model, x[1000:])


def test_copies_of_a_sample_cannot_vouch_for_the_result():
    model, small, x = perceptron()
    near = x[:1] + 1e-4 * torch.randn(64, 24)
    for rows in (x[:1].repeat(64, 1), torch.zeros(64, 24), near, x[:2], [x[:8]] * 200):
        with pytest.raises(ValueError, match="too few different"):
            tp.distill(small, model, rows)
    # Of 16 batches that are given twice, 4 are held out, and their copies are left out too.
    twice = [*x[:60].split(4)] * 2 + [x[60:64]] * 2
    assert tp.distill(small, model, twice, lr=0.03)[1].steps == 32 - 8
