"""The result of reading light curves."""

from dataclasses import dataclass, field

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Diagnostic,
    get_warning_messages,
)
from pymc_spleaf.io.request import Reading
from pymc_spleaf.io.time_axis import TimeAxis

ROW_ARRAYS = ("t", "flux", "flux_err", "exposure", "instrument_index", "segment_index")


@dataclass(frozen=True, eq=False, repr=False)
class Photometry:
    """Light curves as `read_photometry` returns them, in the sources' row order.

    Attributes
    ----------
    t : ndarray of float
        Times in days: full Julian dates, or as written if their zero point is not known.
    flux, flux_err : ndarray of float
        Relative to the median of the row's file, sector or night.
    exposure : ndarray of float
        Each row's exposure, in days.
    instrument, instruments, instrument_index
        Each row's instrument; the names in order of first appearance; each row's index into them.
    segments, segment_index
        The same for the stretches that have a baseline of their own: each file, sector or night.
    description : str
        What was read, and how.
    time_axis : TimeAxis
        The zero point and the standard of `t`.
    regressors : dict of str to ndarray
        The columns to detrend against, in their own units. They are NaN where a source lacks them.
    dilution : dict of str to float
        By instrument, the fraction of the flux that is known to come from other stars.
    diagnostics : tuple of Diagnostic
        Those of the reader, which a fit repeats.
    """

    t: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    exposure: np.ndarray
    instruments: tuple[str, ...]
    instrument_index: np.ndarray
    segments: tuple[str, ...]
    segment_index: np.ndarray
    description: str
    time_axis: TimeAxis = field(default_factory=TimeAxis)
    regressors: dict[str, np.ndarray] = field(default_factory=dict)
    dilution: dict[str, float] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    reading: Reading | None = None  # how to read the rows again
    # The instruments whose values were taken for fluxes only because nothing says otherwise.
    assumed_flux_instruments: tuple[str, ...] = ()

    @property
    def instrument(self) -> np.ndarray:
        return np.array(self.instruments)[self.instrument_index]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of `diagnostics`."""
        return get_warning_messages(self.diagnostics)

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"Photometry with {len(self)} rows\n{self.description}"
