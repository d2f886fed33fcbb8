"""The ways to make layers smaller. Each estimates its options' errors, and carries one out."""

from ._config import Field, config_fields, update_config
from ._confirm import confirmed, runs_as_planned
from ._dense_fit import at_full_width, fit_narrowed
from ._factored import Factored, Fit, relative_time
from ._form import Form, Options, Savings, Usage, usage_of
from ._heads import Heads
from ._link import Link
from ._narrow import Cut, Cuts, Narrowing, overlaps
from ._record import Record, full_layout
from ._shared_input import SharedInput, groups_with_one_input
from ._table import Table, TablePlan
from ._tucker import Tucker, extra_parameters
from ._units import shared_modes
from ._whitening import LONGEST_SIDE

__all__ = [
    "LONGEST_SIDE",
    "Cut",
    "Cuts",
    "Factored",
    "Field",
    "Fit",
    "Form",
    "Heads",
    "Link",
    "Narrowing",
    "Options",
    "Record",
    "Savings",
    "SharedInput",
    "Table",
    "TablePlan",
    "Tucker",
    "Usage",
    "at_full_width",
    "config_fields",
    "confirmed",
    "extra_parameters",
    "fit_narrowed",
    "full_layout",
    "groups_with_one_input",
    "overlaps",
    "relative_time",
    "runs_as_planned",
    "shared_modes",
    "update_config",
    "usage_of",
]
