import threading

import tensorly
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensors import multiply

from torch_polar.linalg._modes import mode_product


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_mode_product_in_any_memory_order(shape, data):
    layout = [0, *data.draw(st.permutations(range(1, len(shape) + 1)))]
    tensors, matrices = data.draw(st.sampled_from([(1, 1), (1, 3), (3, 3)]))
    axis = data.draw(st.integers(1, len(shape)))
    x = torch.randn(tensors, *shape, dtype=torch.complex128).permute(layout)
    matrix = torch.randn(matrices, 2, x.shape[axis], dtype=x.dtype)
    expected = [multiply(x[i % tensors], [m], [axis - 1]) for i, m in enumerate(matrix)]
    torch.testing.assert_close(mode_product(x, matrix, axis), torch.stack(expected))


def test_tensorlys_backend_is_left_as_it_was():
    """Afterwards this thread must still follow a backend that another thread sets for all."""
    seen = []

    def work():
        mode_product(torch.ones(1, 3, 4), torch.ones(1, 2, 3), 1)
        seen.append(tensorly.get_backend())
        other = threading.Thread(target=tensorly.set_backend, args=["pytorch"])
        other.start()
        other.join()
        seen.append(tensorly.get_backend())
        tensorly.set_backend("numpy")

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert seen == ["numpy", "pytorch"]


def test_a_middle_mode_before_a_narrow_one():
    x, matrices = torch.randn(1, 150, 300, 3).double(), torch.randn(2, 9, 300).double()
    expected = torch.einsum("brj,ijk->birk", matrices, x[0])
    torch.testing.assert_close(mode_product(x, matrices, 2), expected)
