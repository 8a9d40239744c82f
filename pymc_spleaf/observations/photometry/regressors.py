"""The design matrix with which a light curve is detrended."""

import re

import numpy as np

from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.photometry_data import Photometry

_ROLL_ANGLE = re.compile(r"roll(ang(le)?)?")  # CHEOPS's, in degrees
ROLL_HARMONIC_COUNT = 3


def _expand_regressor(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    if not _ROLL_ANGLE.fullmatch(normalize_name(name)):
        return {name: values}
    return {
        f"{function.__name__} {order} {name}": function(order * np.radians(values))
        for order in range(1, ROLL_HARMONIC_COUNT + 1)
        for function in (np.sin, np.cos)
    }


def build_design(photometry: Photometry) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the rows and the values of each regressor in each segment, by label.

    The values have a mean of 0 and a standard deviation of 1 there. A missing one is 0.
    """
    design = {}
    for index, segment in enumerate(photometry.segments if photometry.regressors else ()):
        rows = np.flatnonzero(photometry.segment_index == index)
        for name, all_values in photometry.regressors.items():
            for label, values in _expand_regressor(name, all_values[rows]).items():
                finite = values[np.isfinite(values)]
                if finite.size and np.ptp(finite) > 0:
                    scaled = np.nan_to_num((values - finite.mean()) / finite.std())
                    design[f"{segment}: {label}"] = rows, scaled
    return design
