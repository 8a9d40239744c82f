"""Plots of a fit. Each takes matplotlib axes, or makes them, and returns them as an array.

The trace may be one point, such as `optimize` returns. Of a batch, `member` chooses the series.
"""

from pymc_spleaf.plots._phase import phase_folded
from pymc_spleaf.plots._residuals import residuals
from pymc_spleaf.plots._time_series import data_and_model
from pymc_spleaf.plots.covariance_plots import covariance

__all__ = ["covariance", "data_and_model", "phase_folded", "residuals"]
