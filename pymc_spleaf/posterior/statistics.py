"""ArviZ's statistics of arrays of draws, with the shape (chain, draw, parameter)."""

import hashlib

import numpy as np
import pandas as pd
import xarray as xr

STATISTICS = ("mean", "sd", "low", "high", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
AXES = {"chain_axis": 0, "draw_axis": 1}
TAIL_QUANTILES = (0.05, 0.95)


def compute_rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's rank-normalised R-hat and bulk ESS."""
    from arviz_stats.base import array_stats

    return array_stats.rhat(draws, **AXES), array_stats.ess(draws, **AXES)


def compute_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's PSIS-LOO elpd and Pareto k. The draws must be independent."""
    import arviz_stats

    dataset = xr.Dataset({"x": (("chain", "draw", "observation"), log_likelihood)})
    dataset = dataset.assign_coords({dim: np.arange(n) for dim, n in dataset.sizes.items()})
    idata = xr.DataTree.from_dict(dict.fromkeys(("posterior", "log_likelihood"), dataset))
    result = arviz_stats.loo(idata, pointwise=True, reff=1.0)
    return np.asarray(result.elpd_i), np.asarray(result.pareto_k)


def compute_statistics(draws: np.ndarray, hdi_prob: float) -> pd.DataFrame:
    """Return a row for each parameter, with `STATISTICS` as the columns."""
    from arviz_stats.base import array_stats

    r_hat, ess_bulk = compute_rhat_and_ess(draws)
    columns = (
        draws.mean(axis=(0, 1)),
        draws.std(axis=(0, 1), ddof=1),
        *array_stats.hdi(draws, hdi_prob, axis=(0, 1)).T,
        array_stats.mcse(draws, method="mean", **AXES),
        array_stats.mcse(draws, method="sd", **AXES),
        ess_bulk,
        array_stats.ess(draws, method="tail", prob=TAIL_QUANTILES, **AXES),
        r_hat,
    )
    return pd.DataFrame(dict(zip(STATISTICS, columns, strict=True)))


class StatisticsCache:
    """The statistics of one fit, whose convergence check, text and report all need them.

    Rows are keyed by a digest of the draws, so a trace that was edited is never misreported.
    """

    def __init__(self) -> None:
        self._rows: dict[tuple, np.ndarray] = {}

    def get_statistics(self, draws: np.ndarray, hdi_prob: float) -> pd.DataFrame:
        """Return `compute_statistics(draws, hdi_prob)`, computing only the new parameters."""
        keys = [
            (hashlib.sha256(x.tobytes()).digest(), x.shape, hdi_prob)
            for x in np.moveaxis(draws, -1, 0)
        ]
        if missing := [index for index, key in enumerate(keys) if key not in self._rows]:
            rows = compute_statistics(draws[..., missing], hdi_prob).to_numpy()
            self._rows.update(zip((keys[index] for index in missing), rows, strict=True))
        return pd.DataFrame([self._rows[key] for key in keys], columns=list(STATISTICS))
