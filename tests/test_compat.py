"""Private names of other packages: where they are used, and life without them."""

import collections
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import scipy.io
import torch

import torch_polar as tp
from torch_polar import _compat

PACKAGE = Path(tp.__file__).parent

WITHOUT_ANY = """
import pkgutil, tensorly, torch, geoopt
pkgutil.resolve_name = lambda name: getattr(object, name)
import pytest
import torch_polar as tp
from torch.utils.flop_counter import FlopCounterMode
from torch_polar import _compat

assert _compat.parse_to is _compat._parse_to
x = torch.randn(3, 5, 2, dtype=torch.complex128, requires_grad=True)
assert torch.autograd.gradcheck(torch.vmap(tp.polar_factor), x, check_forward_ad=True)

cube = torch.randn(150, 3) @ torch.randn(3, 150 * 100)
with torch.autocast("cpu"):
    assert tp.tucker(cube.view(150, 150, 100), 3, modes=[0]).relative_error < 1e-5
assert tensorly.get_backend() == "numpy"

model = torch.nn.Sequential(tp.orthogonal(torch.nn.Conv1d(8, 8, 3)))
optimizer = tp.StiefelPolarOptimizer(model, lr=0.1).to("cpu", torch.float64)
model(torch.randn(2, 8, 9).double()).sin().sum().backward()
optimizer.step()
weight = model[0].weight.flatten(1)
torch.testing.assert_close(weight @ weight.T, torch.eye(8).double())

dense = torch.nn.Sequential(torch.nn.Linear(32, 32))
assert tp.compress(dense, ratio=2)[1].ratio >= 2
with pytest.raises((RuntimeError, ValueError), match="upgrade torch_polar"):
    tp.compress(dense, ratio=2, calibration=[torch.randn(64, 32)])
large = torch.randn(200, 200, dtype=torch.complex128)
with FlopCounterMode(display=False), pytest.raises(RuntimeError, match="upgrade torch_polar"):
    tp.polar_factor(large)
"""


def test_no_other_module_names_anything_private():
    private = re.compile(
        r"\b(torch|tensorly|nn|Tensor)(\.\w+)*\._[a-zA-Z]|from (torch|tensorly)\S* import .*\b_\w"
    )
    found = [
        f"{path.name}: {line}"
        for path in PACKAGE.rglob("*.py")
        for line in re.sub(r'torch\.ops\.\w+|"[^"\n]*"', "", path.read_text()).splitlines()
        if private.search(line) and path.name != "_compat.py"
    ]
    assert found == []


def test_this_torch_needs_no_fallback():
    names = re.findall(r'_find\(\s*"(.*?)"', Path(_compat.__file__).read_text())
    assert len(names) > 10
    assert [name for name in names if _compat._find(name) is None] == []
    assert torch.autograd.forward_ad._current_level == -1
    x = torch.ones(2, requires_grad=True)
    x.register_post_accumulate_grad_hook(print)
    assert list(_compat.gradient_hooks(x).values()) == [print]
    assert _compat.version_of(x) == _compat.version_of(x) != _compat.version_of(x.detach().neg_())


def test_the_package_works_on_its_fallbacks():
    done = subprocess.run([sys.executable, "-c", WITHOUT_ANY], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "args", [("meta",), (torch.half,), (torch.device("cpu"), torch.half, True), (torch.ones(1),)]
)
def test_the_arguments_of_to(args):
    assert _compat._parse_to(*args) == _compat.parse_to(*args)


def test_netcdf_attributes_without_their_private_dictionary(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "x.nc", "w") as file:
        file.createDimension("x", 1)
        variable = file.createVariable("v", "f", ("x",))
        variable.units, variable._FillValue = "K", -1.0
        plain = SimpleNamespace(**{k: x for k, x in vars(variable).items() if k != "_attributes"})
        for source in (variable, plain):
            assert _compat.netcdf_attributes(source) == {"units": "K", "_FillValue": -1.0}


def test_trees():
    tree = {"a": [1, (2, "b")], "c": collections.namedtuple("Pair", "x y")(3, None)}
    assert _compat._tree_leaves(tree) == _compat.tree_leaves(tree)
    assert _compat._tree_map_only(int, str, tree) == _compat.tree_map_only(int, str, tree)


def test_tensors_and_operators_without_their_private_attributes():
    aten = torch.ops.aten
    for op in (aten.add.Tensor, aten.add_.Tensor, aten.add.out):
        assert _compat.is_mutating(SimpleNamespace(name=op.name)) == _compat.is_mutating(op)
    sparse = torch.eye(3).to_sparse()
    plain = SimpleNamespace(coalesce=sparse.coalesce)
    torch.testing.assert_close(_compat.stored_entries(plain), _compat.stored_entries(sparse))
    assert _compat.version_of(plain) != _compat.version_of(plain)
    assert _compat.gradient_hooks(plain) == {}
    targets = [torch.zeros(2)]
    _compat._copy_each(targets, [torch.ones(2)])
    assert targets[0].tolist() == [1, 1]
    shell = _compat._make_wrapper_subclass(torch.Tensor, (10**6, 10**6), dtype=torch.half)
    assert (shell.shape, shell.dtype) == ((10**6, 10**6), torch.half)
