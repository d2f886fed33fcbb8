"""geoopt, imported without the warning that torch gives for each helper that it scripts."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"`torch\.jit\.script` is ")
    import geoopt

__all__ = ["geoopt"]
