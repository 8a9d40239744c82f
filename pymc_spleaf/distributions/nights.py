"""Assignment of observations to nights."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_spleaf._base.inputs import as_labels, as_times, check_length
from pymc_spleaf._base.times import compute_night_indices
from pymc_spleaf._base.values import is_symbolic


def nights(t: ArrayLike, instrument: ArrayLike | None = None) -> np.ndarray:
    """Assign each observation to an observing night.

    The boundary between nights is the midpoint of the largest gap in ``t % 1``, computed for each
    instrument, so the result does not depend on the observatory's longitude.

    Parameters
    ----------
    t : array_like of float, shape (n,)
        Observation times in days.
    instrument : array_like, shape (n,), optional
        Instrument label of each observation. Different instruments never share a night index.

    Returns
    -------
    ndarray of int, shape (n,)
        Night indices from 0, ordered by each night's first observation.

    Raises
    ------
    TypeError
        If `t` or `instrument` is a PyTensor variable.
    ValueError
        If `t` is empty or not finite, or `instrument` has a different length.

    Examples
    --------
    >>> ps.nights([0.9, 1.1, 1.95])
    array([0, 0, 1])
    """
    if is_symbolic(t) or is_symbolic(instrument):
        raise TypeError(
            "nights needs plain arrays: its labels could not follow pm.set_data. Keep them in a "
            "pm.Data of their own, and set that together with the times."
        )
    t = as_times(t)
    codes = np.zeros(len(t), int) if instrument is None else as_labels(instrument, "instrument")[0]
    check_length(codes, "instrument", t)
    return compute_night_indices(t, codes)
