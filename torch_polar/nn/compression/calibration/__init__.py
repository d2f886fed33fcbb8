"""Running a model on batches, to learn what its layers see and how much they matter."""

from ._batches import Batch, each_batch, read_batches
from ._calibration import Calibration, HeldOut, twin_of
from ._outputs import Output, masked_entries, outputs_of, tensors_in
from ._products import QuickLinear, apply_to_rows, as_function, cross_moments, gram_of
from ._recording import not_finite
from ._replay import Functions, Replay
from ._sensitivity import Sensitivity, sensitivities
from ._signals import Rows, draw_rows, share_to_draw, squared_norm
from ._spread import Sketch, Spread
from ._store import Parked
from ._stream import Call, Stream, positions_in
from ._tape import Step, Tape, Value, address_of
from ._templates import fingerprint
from ._variety import Variety, samples_of
from ._workspace import Track, Workspace, tracker

__all__ = [
    "Batch",
    "Calibration",
    "Call",
    "Functions",
    "HeldOut",
    "Output",
    "Parked",
    "QuickLinear",
    "Replay",
    "Rows",
    "Sensitivity",
    "Sketch",
    "Spread",
    "Step",
    "Stream",
    "Tape",
    "Track",
    "Value",
    "Variety",
    "Workspace",
    "address_of",
    "apply_to_rows",
    "as_function",
    "cross_moments",
    "draw_rows",
    "each_batch",
    "fingerprint",
    "gram_of",
    "masked_entries",
    "not_finite",
    "outputs_of",
    "positions_in",
    "read_batches",
    "samples_of",
    "sensitivities",
    "share_to_draw",
    "squared_norm",
    "tensors_in",
    "tracker",
    "twin_of",
]
