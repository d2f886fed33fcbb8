"""A report that cannot be fooled, and plans that are measured."""

import pytest
import scipy.special
import torch
from torch import nn

import torch_polar as tp
from torch_polar.nn.compression import _allocate, _comparison, compare_models
from torch_polar.nn.compression.calibration import read_batches
from torch_polar.nn.compression.forms import _dense_fit, _fit

pytestmark = pytest.mark.filterwarnings("ignore::torch_polar.nn.CompressionWarning")


def perceptron():
    return nn.Sequential(nn.Linear(40, 96), nn.ReLU(), nn.Linear(96, 24))


class Ending(nn.Module):
    def __init__(self, body, end):
        super().__init__()
        self.body, self.end = body, end

    def forward(self, x):
        return self.end(self.body(x), x)


def mask(value):
    return lambda y, x: y.masked_fill(x[:, :24] > 1, value)


ENDINGS = {
    "offset": lambda y, x: y + 1000 * torch.arange(24),
    "log_softmax": lambda y, x: y.log_softmax(1),
    "softmax": lambda y, x: y.softmax(1),
    "sigmoid": lambda y, x: y.sigmoid(),
    "-1e9": mask(-1e9),
    "-inf": mask(-torch.inf),
    "-1e4 added": lambda y, x: y - 1e4 * (x[:, :24] > 1),
    "-1000 added": lambda y, x: y - 1000 * (x[:, :24] > 1),
    "-1000 added to fixed classes": lambda y, x: y - 1000 * (torch.arange(24) > 20),
    "-100": mask(-100),
    "-nan": mask(torch.nan),
    "masked log_softmax": lambda y, x: mask(-1e9)(y, x).log_softmax(1),
    "beside the input": lambda y, x: (y, 1000 * x),
    "image": lambda y, x: y.view(-1, 2, 3, 4) + 100 * torch.arange(24).view(2, 3, 4),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_no_offset_mask_or_final_operator_hides_the_error(ending):
    body, x, other = perceptron(), torch.randn(800, 40), torch.randn(2000, 40)
    with pytest.warns(tp.nn.CompressionWarning, match="far from"):
        small, report = tp.compress(Ending(body, ENDINGS[ending]), ratio=8, calibration=x)
    wanted = ((small.body(other) - body(other)).square().mean() / body(other).var(0).mean()).sqrt()
    assert report.output_error == pytest.approx(wanted.item(), rel=0.08)
    scores = "softmax" in ending or ending.startswith("-")
    assert (report.agreement is not None) == (report.divergence is not None) == scores


def test_classes_that_are_nan_do_not_count_as_agreement():
    old, new, x = perceptron(), perceptron(), torch.randn(500, 40)
    new, old = (
        Ending(body, lambda y, _: y.where(torch.arange(24) < 20, torch.nan)) for body in (new, old)
    )
    found = compare_models(new, old, read_batches(old, x, "validation"))
    a, b = (model(x)[:, :20].detach().log_softmax(1) for model in (old, new))
    assert found.agreement == pytest.approx((a.argmax(1) == b.argmax(1)).double().mean().item())
    assert found.divergence == pytest.approx((a.exp() * (a - b)).sum(1).mean().item(), rel=1e-4)


def test_a_mask_of_the_best_classes_does_not_make_a_small_error_infinite():
    def best_five(y, _):
        return y.masked_fill(y < y.topk(5).values[:, -1:], -torch.inf)

    old, x = Ending(perceptron(), best_five), torch.randn(500, 40)
    new = Ending(old.body, lambda y, x: best_five(y + 0.01 * y.std() * x[:, :24], x))
    assert not torch.equal(new(x).isinf(), old(x).isinf())
    found = compare_models(new, old, read_batches(old, x, "validation"))
    assert (found.error < 0.05, found.divergence < 0.05) == (True, True)


def test_agreement_and_divergence_are_those_of_scipy_without_the_padding(monkeypatch):
    class Tagger(nn.Sequential):
        def forward(self, input_ids, attention_mask):
            return {"logits": super().forward(input_ids), "loss": torch.tensor(1e6)}

    monkeypatch.setattr(_comparison, "_SLAB_ENTRIES", 100)
    old, new = (Tagger(nn.Embedding(30, 5)) for _ in range(2))
    new[0].weight.data.lerp_(old[0].weight.data, 0.7)
    tokens, kept = torch.randint(30, (20, 9)), torch.arange(9) < torch.randint(1, 10, (20, 1))
    batches = zip(tokens.split(6), kept.split(6), strict=True)
    found = compare_models(new, old, read_batches(old, batches, "validation"))
    a, b = (model[0](tokens[kept]).detach().double() for model in (old, new))
    assert found.agreement == pytest.approx((a.argmax(1) == b.argmax(1)).double().mean().item())
    divergence = scipy.special.rel_entr(a.softmax(1).numpy(), b.softmax(1).numpy()).sum(1).mean()
    assert found.divergence == pytest.approx(divergence, rel=1e-4)
    a, b = (y - y.mean(1, keepdim=True) for y in (a, b))
    assert found.error == pytest.approx(((a - b).square().mean() / a.var(0).mean()).item() ** 0.5)
    assert old.training


def test_one_held_out_sample_is_measured_against_the_others():
    model = Ending(perceptron(), ENDINGS["offset"])
    assert tp.compress(model, ratio=8, calibration=torch.randn(6, 40))[1].output_error > 0.5


def test_outputs_that_turn_to_nan_are_infinitely_far():
    old, new, x = nn.Identity(), nn.Threshold(0, torch.nan), torch.randn(9, 4)
    assert compare_models(new, old, read_batches(old, x, "validation")).error == torch.inf


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_samples_that_are_all_alike_get_a_warning(noise):
    x = torch.randn(40) + noise * torch.randn(800, 40)
    with pytest.warns(tp.nn.CompressionWarning, match="pass varied samples"):
        tp.compress(perceptron(), ratio=4, calibration=x)


def test_a_calibration_that_is_small_for_the_ratio_gets_a_warning_with_a_size_that_will_do():
    def advice(samples):
        report = tp.compress(perceptron(), ratio=2, calibration=torch.randn(samples, 40))[1]
        return [text for text in report.warnings if "calibration is small" in text]

    (text,) = advice(32)
    assert not advice(int(text.split()[-3]) + 8)


@pytest.mark.parametrize(
    ("end", "cause"),
    [(lambda y, x: y.detach(), "no gradient"), (lambda y, x: y.igamma(y.abs()), "backward pass")],
)
def test_a_fallback_is_in_the_report(end, cause):
    model = Ending(perceptron(), lambda y, x: end(y.abs() + 1, x))
    notes = tp.compress(model, ratio=2, calibration=torch.randn(99, 40))[1].notes
    assert any("matter alike" in note and cause in note for note in notes)


@pytest.mark.parametrize(("forms", "module"), [("narrow", _dense_fit), ("tucker", _fit)])
def test_a_layer_that_is_too_wide_to_refit_is_in_the_report(forms, module, monkeypatch):
    monkeypatch.setattr(module, "_MOST_FEATURES", 1)
    report = tp.compress(perceptron(), ratio=2, forms=forms, calibration=torch.randn(99, 40))[1]
    assert "too many inputs for a regression" in str(report)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def blocks():
    inner = ((nn.Linear(32, 128), nn.GELU(), nn.Linear(128, 32)) for _ in range(3))
    return nn.Sequential(*(Residual(*layers) for layers in inner))


@pytest.mark.parametrize("forms", ["narrow", "auto"])
def test_the_even_plan_wins_where_the_estimates_are_wrong(forms, monkeypatch):
    model, x = blocks(), torch.randn(1600, 32)
    sound = tp.compress(model, ratio=1.5, forms=forms, calibration=x)[1]
    cost, first = _allocate._cost, []

    def misjudged(options, typical):
        first.append(options)
        return cost(options, typical) * (1e-6 if options is first[0] else 1)

    monkeypatch.setattr(_allocate, "_cost", misjudged)
    report = tp.compress(model, ratio=1.5, forms=forms, calibration=x)[1]
    assert report.output_error < 1.05 * sound.output_error
    assert forms == "auto" or "the even plan did best" in str(report)


def test_an_encoder_decoder_does_no_worse_than_with_its_decoder_excluded(monkeypatch):
    class Translator(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder, self.decoder = blocks(), blocks()

        def forward(self, input_features, decoder_inputs):
            return self.decoder(0.1 * self.encoder(input_features).mean(1, True) + decoder_inputs)

    model, batch = Translator(), (torch.randn(40, 30, 32), torch.randn(40, 2, 32))
    options = {"ratio": 1.25, "forms": "narrow", "calibration": [batch]}
    named = tp.compress(model, exclude="decoder", **options)[1]
    # Estimates that take the layers that matter most for those that matter least.
    monkeypatch.setattr(_allocate, "_cost", lambda x, typical: x.errors * typical / x.importance)
    report = tp.compress(model, **options)[1]
    assert report.output_error < 1.1 * named.output_error
    assert "leaves the decoder alone" in str(report)


@pytest.mark.parametrize("ratio", [1.3, 3])
def test_auto_is_not_clearly_worse_than_either_form_alone(ratio):
    model, x = blocks(), torch.randn(1600, 32) * 0.9 ** torch.arange(32)
    auto, *others = (
        tp.compress(model, ratio=ratio, forms=forms, calibration=x)[1].output_error
        for forms in ("auto", "narrow", "tucker")
    )
    assert auto < 1.1 * min(others)


@pytest.mark.parametrize("forms", ["tucker", "narrow", "auto"])
def test_widths_and_ranks_are_multiples(forms):
    layers = nn.Embedding(500, 120), nn.Linear(120, 432), nn.GELU(), nn.Linear(432, 120)
    model, tokens = nn.Sequential(*layers), torch.randint(500, (16, 20))
    _, report = tp.compress(model, ratio=1.5, forms=forms, multiple_of=24, calibration=tokens)
    assert report.ratio >= 1.5
    for layer in (x for x in report.layers.values() if not x.skipped):
        assert all(
            n == size or n % 24 == 0 for n, size in zip(layer.rank, layer.shape, strict=True)
        )


def test_a_refusal_says_what_holds_each_mode():
    model = nn.Sequential(nn.Linear(12, 48), nn.LayerNorm(48), nn.Linear(48, 12))
    held = "'0' are mixed or counted by native_layer_norm; the outputs of '2' reach the model's"
    with pytest.raises(ValueError, match=held):
        tp.compress(model, ratio=1.2, forms="narrow", calibration=torch.randn(20, 12))


def test_swin_narrows():
    transformers = pytest.importorskip("transformers")
    sizes = {"image_size": 32, "patch_size": 2, "embed_dim": 16, "window_size": 4}
    config = transformers.SwinConfig(depths=[2, 1], num_heads=[2, 2], **sizes)
    model, x = transformers.SwinForImageClassification(config).eval(), torch.randn(16, 3, 32, 32)
    small, report = tp.compress(model, ratio=1.3, forms="narrow", calibration=x)
    assert sum(row.form == "narrow" and "mlp" in name for name, row in report.layers.items()) > 1
    assert small(x).logits.shape == (16, 2)
