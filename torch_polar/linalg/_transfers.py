"""Moves small results between the host and a device, with as few waits as can be."""

import numpy as np
import torch
from torch import Tensor


def to_host(values: Tensor) -> np.ndarray:
    """Scalars for control flow. NumPy handles them several times faster than torch does."""
    return values.numpy(force=True).astype(np.float64, copy=False)


def to_device(values: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """On the device of ``like``, and by default in its dtype. A plain copy would wait."""
    host = torch.as_tensor(values, dtype=dtype or like.dtype, device="cpu")
    return host.to(like.device, non_blocking=like.is_cuda)


class Reading:
    """A tensor on its way to the host. Unless told to ``wait``, one from a GPU arrives later."""

    def __init__(self, value: Tensor, wait: bool = False) -> None:
        later = value.device.type == "cuda" and not wait
        self.value = value.to("cpu", non_blocking=later)
        self._event = torch.cuda.current_stream(value.device).record_event() if later else None

    def has_arrived(self) -> bool:
        return self._event is None or self._event.query()
