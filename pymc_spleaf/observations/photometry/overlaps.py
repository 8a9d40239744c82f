"""Keeps one of several products of the same photons, such as SPOC's and QLP's of one sector."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_spleaf.io.table import ReadLog
from pymc_spleaf.io.times import find_nearest
from pymc_spleaf.observations.photometry.segments import MIN_ROW_COUNT

MAX_COVERED_LAG = 0.25  # days from a row of the preferred product; longer gaps are left to others
MIN_SPACE_COVERAGE = 2  # days of exposure: so much simultaneous data is from a spacecraft
MIN_COMPARED_ROW_COUNT = 20
MIN_NOISE_CORRELATION, MIN_COPY_CORRELATION = 0.5, 0.99
MAX_OVERLAPPING_FRACTION = 0.005


@dataclass
class Product:
    """One reduction of one stretch of a light curve, in time order."""

    source: str
    instrument: str
    mission: str
    is_named: bool  # by the user or by a column, and not by its file's name
    has_given_exposure: bool
    rows: np.ndarray  # positions among all rows
    t: np.ndarray
    flux: np.ndarray
    exposure: np.ndarray

    def keep_rows(self, mask: np.ndarray) -> None:
        self.rows, self.t, self.flux, self.exposure = (
            values[mask] for values in (self.rows, self.t, self.flux, self.exposure)
        )


def _correlate_noise(fine: Product, coarse: Product, is_covered: np.ndarray) -> float:
    """Return the rank correlation of second differences, with `fine` binned as `coarse` is."""
    t, half = coarse.t[is_covered], np.maximum(coarse.exposure[is_covered] / 2, 1e-5)
    start, end = np.searchsorted(fine.t, [t - half, t + half])
    sums, has_rows = np.append(0, np.cumsum(fine.flux - 1)), end > start
    if has_rows.sum() < MIN_COMPARED_ROW_COUNT:
        return 0.0
    binned = (sums[end] - sums[start])[has_rows] / (end - start)[has_rows]
    differences = np.diff([binned, coarse.flux[is_covered][has_rows]], 2)
    return float(np.asarray(np.corrcoef(differences.argsort().argsort()))[0, 1])


def _share_photons(preferred: Product, other: Product, is_covered: np.ndarray) -> bool:
    if preferred.mission and other.mission:
        return preferred.mission == other.mission
    is_one_instrument = preferred.instrument == other.instrument
    if preferred.is_named and other.is_named and not is_one_instrument:
        return False
    # Simultaneous bands from the ground share their scintillation, so only a copy counts there.
    is_from_space = other.exposure[is_covered].sum() > MIN_SPACE_COVERAGE
    threshold = MIN_NOISE_CORRELATION if is_from_space else MIN_COPY_CORRELATION
    return _correlate_noise(preferred, other, is_covered) > threshold


def _check_within(product: Product, log: ReadLog) -> None:
    is_copy = np.append(False, (np.diff(product.t) == 0) & (np.diff(product.flux) == 0))
    if is_copy.any():
        log.warn(product.source, f"dropped {is_copy.sum()} rows that repeat a time and a flux.")
        product.keep_rows(~is_copy)
    gaps = np.diff(product.t)
    overlap_count = np.sum(gaps < 0.6 * np.minimum(product.exposure[1:], product.exposure[:-1]))
    is_mixed = overlap_count > max(MAX_OVERLAPPING_FRACTION * len(gaps), MIN_ROW_COUNT)
    if is_mixed and product.mission and not product.has_given_exposure:
        raise ValueError(
            f"{product.source}: {overlap_count} exposures of {product.instrument} overlap, so it "
            "mixes several products of one sector. Give each product as a source of its own."
        )
    if (repeat_count := np.sum(gaps == 0)) > len(gaps) / 10:
        log.warn(
            product.source, f"{repeat_count} rows share a time with another, and are all kept."
        )


def find_distinct_rows(products: list[Product], log: ReadLog) -> np.ndarray:
    """Return the sorted positions of the rows to keep. The shortest exposures take precedence."""
    for product in products:
        _check_within(product, log)
    ranked = sorted(products, key=lambda product: round(86_400 * np.median(product.exposure)))
    for preferred, other in combinations(ranked, 2):
        if not len(preferred.t):
            continue
        margin = np.maximum(other.exposure / 2, 1e-5)
        is_covered = (preferred.t[0] - margin < other.t) & (other.t < preferred.t[-1] + margin)
        if is_covered.any():
            is_covered &= find_nearest(other.t, preferred.t)[1] < MAX_COVERED_LAG
        if is_covered.any() and _share_photons(preferred, other, is_covered):
            is_covered |= np.sum(~is_covered) < MIN_ROW_COUNT
            log.warn(
                other.source,
                f"dropped {is_covered.sum()} of {len(is_covered)} rows, which would count twice: "
                f"{preferred.source} has the same observations, with exposures of "
                f"{86_400 * np.median(preferred.exposure):.0f} s.",
            )
            other.keep_rows(~is_covered)
    return np.sort(np.concatenate([product.rows for product in products]))
