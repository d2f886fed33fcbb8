import copy
import itertools
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("ignore:to_plain grew")

TUCKER = {1: tp.nn.TuckerConv1d, 2: tp.nn.TuckerConv2d, 3: tp.nn.TuckerConv3d}
DIAGONAL = {
    1: tp.nn.OrthogonalRankConv1d,
    2: tp.nn.OrthogonalRankConv2d,
    3: tp.nn.OrthogonalRankConv3d,
}
DOUBLES = st.sampled_from([torch.float64, torch.complex128])

# Class, arguments, keywords, and the input's shape (None for indices).
CASES = {
    "linear": (tp.nn.TuckerLinear, (24, 18, (5, 6)), {}, (7, 24)),
    "reshaped": (tp.nn.TuckerLinear, (24, 18, (2, 6, 3, 4)), {"shape": (3, 6, 4, 6)}, (7, 24)),
    "svd": (tp.nn.OrthogonalRankLinear, (24, 18, 4), {}, (7, 24)),
    "cp": (tp.nn.OrthogonalRankLinear, (24, 18, 3), {"shape": (3, 6, 4, 6)}, (7, 24)),
    "conv1d": (TUCKER[1], (8, 12, 5, (4, 3, 2)), {}, (3, 8, 9)),
    "conv2d": (TUCKER[2], (8, 12, 3, (6, 4)), {"groups": 2}, (3, 8, 6, 6)),
    "conv3d": (TUCKER[3], (8, 12, 2, 3), {}, (3, 8, 4, 4, 4)),
    "diagonal": (DIAGONAL[2], (8, 12, 3, 4), {"groups": 2}, (3, 8, 6, 6)),
    "embedding": (
        tp.nn.TuckerEmbedding,
        (30, 12, (3, 4, 5)),
        {"shape": (5, 6, 12), "padding_idx": 2},
        None,
    ),
}
cases = pytest.mark.parametrize("case", CASES)
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def make(case, dtype=torch.float32, device="cpu"):
    cls, args, keywords, shape = CASES[case]
    x = torch.randint(30, (7, 9)) if shape is None else torch.randn(shape, dtype=dtype)
    return cls(*args, **keywords, dtype=dtype, device=device), x.to(device)


def assert_orthonormal(layer, atol=1e-5):
    assert len(layer.factors)
    for u in layer.factors:
        assert isinstance(u, tp.StiefelParameter)
        assert (u.mH @ u - torch.eye(u.shape[-1], device=u.device)).abs().max() < atol


@st.composite
def convolutions(draw, outputs=(1, 4)):
    order, groups = draw(st.integers(1, 3)), draw(st.integers(1, 3))

    def axes(low, high):
        return draw(st.tuples(*[st.integers(low, high)] * order))

    padding = draw(st.sampled_from(["same", "valid", axes(0, 2)]))
    conv = getattr(nn, f"Conv{order}d")(
        groups * draw(st.integers(1, 4)),
        groups * draw(st.integers(*outputs)),
        axes(1, 3),
        stride=1 if padding == "same" else axes(1, 2),
        padding=padding,
        dilation=axes(1, 2),
        groups=groups,
        bias=draw(st.booleans()),
        padding_mode=draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"])),
        dtype=draw(DOUBLES),
    )
    batch = draw(st.sampled_from([(), (2,)]))
    return conv, torch.randn(*batch, conv.in_channels, *axes(5, 9), dtype=conv.weight.dtype)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
class TestConvolutions:
    @given(convolutions())
    def test_full_rank_is_the_dense_layer(self, case):
        conv, x = case
        layer = TUCKER[len(conv.stride)].from_dense(conv, (conv.out_channels, conv.in_channels))
        assert_close(layer(x), conv(x))

    @given(convolutions(), st.booleans(), st.data())
    def test_any_rank_is_the_dense_layer_with_its_weight(self, case, diagonal, data):
        conv, x = case
        sizes = (conv.out_channels // conv.groups, *conv.weight.shape[1:])
        rank = [data.draw(st.integers(1, size)) for size in sizes]
        rank[:2] = conv.groups * rank[0], conv.groups * rank[1]
        cls = (DIAGONAL if diagonal else TUCKER)[len(conv.stride)]
        layer = cls.from_dense(conv, min(rank[:2]) if diagonal else rank, tol=1e-2)
        conv.weight.data = layer.weight.detach()
        assert_close(layer(x), conv(x))
        with torch.no_grad():
            for same in (layer, layer.to_dense(), tp.nn.to_plain(layer)):
                assert_close(same(x), conv(x))

    @given(convolutions(outputs=(400, 401)), st.data())
    def test_a_wide_core_with_kernel_factors_runs_as_a_separable_convolution(self, case, data):
        conv, x = case
        sizes = (conv.weight.shape[1], *conv.kernel_size)
        inputs, *kernel = (data.draw(st.integers(1, size)) for size in sizes)
        names = ("stride", "padding", "dilation", "groups", "padding_mode")
        layer = TUCKER[len(kernel)](
            conv.in_channels,
            conv.out_channels,
            conv.kernel_size,
            (400 * conv.groups, inputs * conv.groups, *kernel),
            bias=conv.bias is not None,
            dtype=x.dtype,
            **{name: getattr(conv, name) for name in names},
        )
        wanted = torch.func.functional_call(conv, {"weight": layer.weight, "bias": layer.bias}, x)
        plain = tp.nn.to_plain(layer)
        for same in (layer, torch.no_grad()(layer), plain):
            assert_close(same(x), wanted)
        gradients = (
            torch.autograd.grad(y.norm(), [*layer.parameters()]) for y in (layer(x), wanted)
        )
        assert_close(*gradients)
        if 2 * math.prod(kernel) <= math.prod(conv.kernel_size) and max(conv.stride) == 1:
            assert (1, *conv.kernel_size) in [x.weight.shape[1:] for x in layer._plain_chain()]

    @pytest.mark.parametrize("batch", [0, 3])
    @pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
    @pytest.mark.parametrize(
        ("kernel", "rank", "window"),
        [
            (3, (4, 3), {"padding": 1}),
            (1, (4, 3), {"padding": 1}),
            (1, (4, 8), {"stride": (2, 1)}),
            (1, (12, 3), {"stride": 2}),
        ],
    )
    def test_inference_gives_what_training_gives(self, batch, memory_format, kernel, rank, window):
        layer = TUCKER[2](8, 12, kernel, rank, **window)
        x = torch.randn(batch, 8, 9, 9).contiguous(memory_format=memory_format)
        wanted = layer(x)
        with torch.no_grad():
            assert_close(layer(x), wanted)


@given(st.lists(st.integers(2, 4), min_size=2, max_size=5), DOUBLES, st.data())
def test_reshaped_layers_follow_the_tucker_formula(shape, dtype, data):
    split = data.draw(st.integers(1, len(shape) - 1))
    rank = [data.draw(st.integers(1, size)) for size in shape]
    rows, columns = math.prod(shape[:split]), math.prod(shape[split:])
    padding = data.draw(st.sampled_from([None, 0, -1]))
    linear = tp.nn.TuckerLinear(columns, rows, rank, shape=shape, dtype=dtype)
    table = tp.nn.TuckerEmbedding(
        rows, columns, rank, shape=shape, padding_idx=padding, dtype=dtype
    )

    def formula(layer):
        weight = layer.core
        for mode, u in zip(layer.modes, layer.factors, strict=True):
            weight = torch.tensordot(u, weight, ([1], [mode])).movedim(0, mode)
        return weight.reshape(rows, columns).detach().clone()

    batch = data.draw(st.sampled_from([(), (0,), (2, 3)]))
    x, index = torch.randn(*batch, columns, dtype=dtype), torch.randint(rows, batch)
    weight = formula(table)
    if padding is not None:
        weight[padding] = table.padding_row.data.normal_()
    for layer in (linear, tp.nn.to_plain(linear)):
        assert_close(layer(x), x @ formula(linear).T + linear.bias)
    for layer in (table, table.to_dense(), tp.nn.to_plain(table)):
        with torch.no_grad():  # torch's own embedding has no complex gradient
            assert_close(layer(index), weight[index])


@pytest.mark.parametrize("shape", [None, (4, 5, 2, 3)])
def test_full_rank_matrices_are_the_dense_layers(shape):
    linear, x = nn.Linear(6, 20), torch.randn(6)
    assert_close(tp.nn.TuckerLinear.from_dense(linear, 1.0, shape=shape)(x), linear(x))
    table = nn.Embedding.from_pretrained(torch.randn(20, 6), padding_idx=3)
    layer = tp.nn.TuckerEmbedding.from_dense(table, shape or (20, 6), shape=shape)
    assert_close(layer(torch.arange(20)), table.weight)


def test_the_padding_row_gets_no_gradient_and_bad_indices_raise():
    layer, _ = make("embedding")
    layer(torch.tensor([2, 2])).sum().backward()
    assert not any(parameter.grad.any() for parameter in layer.parameters())
    for index in (-1, 30):
        with pytest.raises(IndexError):
            layer(torch.tensor([index]))


@dtypes
def test_a_matrix_gets_its_truncated_svd(dtype):
    dense = nn.Linear(20, 12, dtype=dtype)
    best = torch.linalg.svdvals(dense.weight)[4:].norm()
    for layer in (
        tp.nn.TuckerLinear.from_dense(dense, (4, 20)),
        tp.nn.TuckerLinear.from_dense(dense, 4),
        tp.nn.OrthogonalRankLinear.from_dense(dense, 4),
    ):
        assert_close((layer.weight - dense.weight).norm(), best, rtol=1e-4, atol=0)


@cases
@dtypes
def test_a_weight_of_the_layers_form_is_recovered(case, dtype, device):
    layer, x = make(case, dtype, device)
    if case == "embedding":
        layer.padding_row.data = layer._layout.rebuild(layer.core, layer._stacked_factors())[2]
    dense = layer.to_dense()
    assert type(dense).__module__.startswith("torch.nn")
    again = type(layer).from_dense(dense, layer.rank, shape=layer.shape)
    assert_close(again(x), layer(x), atol=1e-5, rtol=0)
    assert_orthonormal(again)


@cases
@dtypes
def test_fresh_weights_are_as_large_as_dense_ones(case, dtype):
    layer, _ = make(case, dtype)
    dense, squares = layer.to_dense(), []
    for _ in range(20):
        dense.reset_parameters()
        squares.append(dense.weight.abs().square().mean().item())
    assert layer.weight.abs().square().mean().item() == pytest.approx(sum(squares) / 20, rel=0.1)


@cases
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_training_lowers_the_loss_and_keeps_the_factors(case, dtype, device):
    layer, x = make(case, dtype, device)
    target = make(case, dtype, device)[0](x).detach()
    optimizer, losses = tp.StiefelPolarOptimizer(layer.parameters(), lr=0.05), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append((layer(x) - target).abs().square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2
    assert_orthonormal(layer)


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        layers, self.inputs = zip(*map(make, CASES), strict=True)
        self.layers = nn.ModuleList(layers)

    def forward(self, inputs):
        return [layer(x) for layer, x in zip(self.layers, inputs, strict=True)]


def test_compile_and_export():
    model = Everything()
    wanted = model(model.inputs)
    found = torch.compile(model, fullgraph=True, backend="aot_eager")(model.inputs)
    assert_close(found, wanted)
    gradients = (
        torch.autograd.grad(sum(y.square().sum() for y in outputs), list(model.parameters()))
        for outputs in (found, wanted)
    )
    assert_close(*gradients)
    batch = [{0: torch.export.Dim.DYNAMIC}] * len(CASES)
    program = torch.export.export(model, (model.inputs,), dynamic_shapes=(tuple(batch),))
    longer = tuple(torch.cat([x, x]) for x in model.inputs)
    assert_close(program.module()(longer), model(longer))


def test_copies_are_constrained_and_independent():
    model = Everything()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin(model.inputs), model(model.inputs), rtol=0, atol=0)
        for a, b in zip(twin.parameters(), model.parameters(), strict=True):
            assert a.data_ptr() != b.data_ptr()
        for layer in twin.double().layers:
            assert_orthonormal(layer)


@cases
def test_autocast_gives_the_dense_layers_dtype(case):
    layer, x = make(case)
    dense = layer.to_dense()
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer(x), dense(x), atol=0.1, rtol=0.05)


def test_forward_does_not_rebuild_the_weight():
    with FlopCounterMode(display=False) as counter:
        TUCKER[2](256, 256, 3, (64, 64))(torch.randn(1, 256, 3, 3))
    assert counter.get_total_flops() == 2 * (9 * 256 * 64 + 9 * 64 * 64 + 64 * 256)


def test_from_dense_keeps_flags_and_changes_nothing():
    dense = nn.Conv1d(8, 8, 3, dtype=torch.bfloat16).eval()
    dense.weight.requires_grad_(False)
    before, generator = copy.deepcopy(dense.state_dict()), torch.get_rng_state()
    layer = TUCKER[1].from_dense(dense, 4)
    for result in (layer, layer.to_dense()):
        assert not result.training
        for name, parameter in result.named_parameters():
            assert (parameter.dtype, parameter.requires_grad) == (torch.bfloat16, name == "bias")
            parameter.data.zero_()
    assert_close(dense.state_dict(), before)
    assert torch.equal(torch.get_rng_state(), generator)


def test_a_float_rank_is_a_share_of_the_parameters():
    for share, (cls, args) in itertools.product(
        (0.1, 0.5), [(TUCKER[2], (64, 96, 3)), (tp.nn.TuckerLinear, (300, 200))]
    ):
        layer = cls(*args, share, bias=False)
        kept = sum(parameter.numel() for parameter in layer.parameters()) / layer.weight.numel()
        assert 0.85 * share < kept <= share


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: TUCKER[2](4, 8, 3, (8, 5)), ValueError, "rank 5 for mode 1 exceeds its size 4"),
        (lambda: TUCKER[2](4, 8, 3, 3, groups=2), ValueError, "multiple of 2"),
        (lambda: TUCKER[2](4, 8, 3, (2, 2, 2)), ValueError, "2 or 4 ranks"),
        (lambda: TUCKER[2](4, 8, 3, 0), ValueError, "at least 1"),
        (lambda: TUCKER[2](4, 8, 3, "same"), TypeError, "integers"),
        (lambda: TUCKER[2](4, 8, 3, 1.5), ValueError, "share"),
        (lambda: TUCKER[2](4, 8, 3, 0.001), ValueError, "use at least"),
        (lambda: DIAGONAL[2](4, 8, 3, (2, 3)), ValueError, "one rank"),
        (lambda: tp.nn.TuckerLinear(6, 6, 2, shape=(4, 9)), ValueError, "does not split"),
        (lambda: TUCKER[2].from_dense(nn.Conv1d(4, 4, 3), 2), TypeError, "Conv2d, got Conv1d"),
        (
            lambda: tp.nn.TuckerEmbedding.from_dense(nn.Embedding(9, 4, max_norm=1), 2),
            ValueError,
            "max_norm",
        ),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("tokens", [1, 20, 5000])
def test_a_split_table_costs_the_rows_asked_for_and_never_more_than_itself(tokens):
    table = tp.nn.TuckerEmbedding(2500, 32, (20, 20, 32), shape=(50, 50, 32))
    index = torch.randint(2500, (tokens,))
    with FlopCounterMode(display=False) as counter:
        rows = table(index)
    assert_close(rows, table.weight[index])
    core, slab = table.core.numel(), 20 * 32
    assert counter.get_total_flops() / 2 <= min(tokens, 50) * core + min(8 * tokens, 2500) * slab
    for wrong in (-1, 2500):
        with pytest.raises((IndexError, RuntimeError), match="out of"):
            table(torch.cat([index, torch.tensor([wrong])]))
