"""Puts the kinds of observation of one star on a common time axis."""

from dataclasses import replace

from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.table import ReadLog
from pymc_spleaf.io.time_axis import TimeSeries, align_times

VELOCITIES, LIGHT_CURVES = "the velocities", "the photometry"


def align_observations(
    data: RVData, photometry: Photometry, fits_transits: bool = False
) -> tuple[RVData, Photometry]:
    """Return both on the velocities' zero point. The photometry records what was done."""
    series = [
        TimeSeries(VELOCITIES, data.t, data.time_axis),
        TimeSeries(LIGHT_CURVES, photometry.t, photometry.time_axis, fits_transits),
    ]
    log = ReadLog([photometry.description], list(photometry.diagnostics))
    rv_series, flux_series = align_times(series, log, data.time_axis.zero_point)
    aligned = replace(data, t=rv_series.t, time_axis=rv_series.axis)
    aligned.set_reading(data.reading)
    return aligned, replace(
        photometry,
        t=flux_series.t,
        time_axis=flux_series.axis,
        description="\n".join(log.lines),
        diagnostics=tuple(dict.fromkeys(log.diagnostics)),
    )
