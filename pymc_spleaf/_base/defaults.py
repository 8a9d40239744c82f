"""Defaults shown by `--help`, in a module with no slow imports."""

from string import ascii_lowercase
from typing import Any

NOISE_MODELS, STELLAR = ("diag", "bin", "celerite", "leaf", "s+leaf"), "stellar"
PLANET_NAMES = ascii_lowercase[1:]
SAMPLING_DEFAULTS: dict[str, Any] = {"draws": 1000, "tune": 1000, "chains": 4, "target_accept": 0.9}
# Each sampler, and its own name for max_treedepth.
SAMPLERS = {
    "pymc": "max_treedepth",
    "nutpie": "maxdepth",
    "numpyro": "max_tree_depth",
    "blackjax": "max_num_doublings",
}
# Light-curve units. The last four are for differential flux, centred on 0.
FLUX_UNITS = ("flux", "normalized", "mag", "mmag", "relative", "percent", "ppt", "ppm")
TRANSIT_ELEMENTS = (
    "radius_ratio",
    "impact",
)  # extra elements of a fitted transit
