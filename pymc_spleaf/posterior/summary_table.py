"""ArviZ's summary table, adapted to orbital elements."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_spleaf._base.diagnostic import Diagnostic, emit_warning
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME, PART_PREFIX
from pymc_spleaf.orbits.planet import COORDINATES, ELEMENTS
from pymc_spleaf.posterior import circular as circular_module
from pymc_spleaf.posterior.aliases import check_periods
from pymc_spleaf.posterior.derived import (
    CONJUNCTIONS,
    DERIVED,
    GEOMETRY,
    add_derived_quantities,
    compute_upper_limits,
    is_giant,
)
from pymc_spleaf.posterior.display import SummaryTable
from pymc_spleaf.posterior.physical import QuantityLike
from pymc_spleaf.posterior.statistics import STATISTICS, StatisticsCache
from pymc_spleaf.posterior.trace import find_planet_names, get_posterior, split_planet_vectors

HDI_PROB, DIGITS = 0.94, 2
ESTIMATES = ["mean", "sd", "low", "high"]
CONVERGENCE_COLUMNS = ["ess_bulk", "ess_tail", "r_hat"]


def _is_batch(idata: xr.DataTree) -> bool:
    return any(x.ndim > 1 for x in get_group(idata, "observed_data").values())


def summary(
    idata: xr.DataTree,
    *,
    var_names: str | Sequence[str] | None = None,
    stellar_mass: QuantityLike | None = None,
    stellar_radius: QuantityLike | None = None,
    inclination: Mapping[str, QuantityLike] | None = None,
    radius: Mapping[str, QuantityLike] | None = None,
    conjunctions_after: float | None = None,
    conjunctions: int = CONJUNCTIONS,
    circ_var_names: str | Sequence[str] = (),
    hdi_prob: float = HDI_PROB,
    digits: int | None = DIGITS,
) -> pd.DataFrame:
    """Return ArviZ's summary table, with each row rounded according to its uncertainty.

    A planet's ``omega`` gets circular statistics, and its ``t_conj`` is unwrapped to one
    conjunction. Its time of periastron is added as ``t_peri``. If its K is under three standard
    deviations, rows that end in ``_upper`` give 95% upper limits on K and the masses, in the column
    ``mean``.

    Parameters
    ----------
    idata : xarray.DataTree
        The trace.
    var_names : str or sequence of str, optional
        The variables to list. By default, all except the planets' sampling coordinates.
    stellar_mass : float, (float, float) or str, optional
        In solar masses: a number, a pair (mean, sd), or the name of a variable in the trace. Adds
        ``{planet}_msini_earth`` and ``{planet}_a_au``, assuming periods in days and K in m/s; for a
        giant planet, also ``{planet}_msini_jupiter``.
    stellar_radius : float, (float, float) or str, optional
        In solar radii, in the same forms as `stellar_mass`. Adds ``{planet}_radius_earth`` for a
        transiting planet, whose true mass and density then need no `inclination` or `radius`.
    inclination, radius : dict, optional
        By planet, in degrees and Earth radii, in the same forms as `stellar_mass`. They add
        ``{planet}_mass_earth`` and ``{planet}_density_cgs``.
    conjunctions_after : float, optional
        A time on the data's scale. Adds the following conjunctions as ``{planet}_next_conj``.
    conjunctions : int, default 3
        The number of those conjunctions.
    circ_var_names : str or sequence of str, optional
        Other variables that are angles, in radians.
    hdi_prob : float, default 0.94
        The probability within the highest-density interval.
    digits : int or None, default 2
        The number of significant digits of each row's uncertainty. None disables rounding.

    Returns
    -------
    pandas.DataFrame
        One row per scalar, with the mean, sd, interval and convergence statistics.

    Raises
    ------
    ValueError
        If a variable or planet is not in the trace, or an argument is out of range.

    Warns
    -----
    UserWarning
        If a planet's draws lie on different period aliases, or if two planets share a period.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     y = pm.Normal("y", x, observed=1.0)
    >>> idata = ps.sample(model, random_seed=1, progressbar=False)
    >>> ps.summary(idata).columns[:4].tolist()
    ['mean', 'sd', 'hdi_3%', 'hdi_97%']
    """
    options = dict(locals())
    table = build_summary(cache=StatisticsCache(), **options)
    for diagnostic in find_period_problems(idata):
        emit_warning(diagnostic, stacklevel=2)
    return table


def _get_scalar_planets(posterior: xr.Dataset) -> list[str]:
    return find_planet_names(str(name) for name, x in posterior.data_vars.items() if x.ndim == 2)


def find_period_problems(idata: xr.DataTree) -> list[Diagnostic]:
    """Return a diagnostic for each planet whose draws lie on several aliases, or share a period."""
    posterior, owners = split_planet_vectors(get_posterior(idata))
    periods = {name: posterior[f"{name}_period"].values for name in _get_scalar_planets(posterior)}
    return list(check_periods(periods, owners if owners and _is_batch(idata) else ()))


def build_summary(
    idata: xr.DataTree,
    cache: StatisticsCache,
    *,
    var_names: str | Sequence[str] | None = None,
    circ_var_names: str | Sequence[str] = (),
    hdi_prob: float = HDI_PROB,
    digits: int | None = DIGITS,
    **derived_options: Any,
) -> pd.DataFrame:
    """Return the table of `summary`, without warnings.

    `derived_options` are passed to `add_derived_quantities`.
    """
    if not 0 < hdi_prob < 1:
        raise ValueError(f"hdi_prob must be between 0 and 1, not {hdi_prob!r}.")
    if digits is not None and (not isinstance(digits, Integral) or digits < 1):
        raise ValueError(f"digits must be a positive integer or None, not {digits!r}.")
    posterior, owners = split_planet_vectors(get_posterior(idata))
    if var_names is not None:
        var_names = _expand_planet_names(var_names, owners)
    planets = _get_scalar_planets(posterior)
    sampled = set(posterior.data_vars)
    posterior = add_derived_quantities(posterior, planets, **derived_options)
    added = set(posterior.data_vars) - sampled

    angles = {f"{planet}_{angle}" for planet in planets for angle in ("omega", "longitude")}
    angles |= set(_validate_names(circ_var_names, posterior))
    names = (
        get_default_names(posterior, planets, added)
        if var_names is None
        else _validate_names(var_names, posterior)
    )
    if var_names is not None:  # add the derived quantities, unless `var_names` lists one
        requested = [
            x for x in DERIVED if x not in ("t_peri", *GEOMETRY) and not x.endswith("jupiter")
        ]
        requested = [name for p in planets for x in requested if (name := f"{p}_{x}") in added]
        names += requested if not set(names) & set(requested) else []
    rows = [(*row, name in angles) for name in names for row in iterate_scalars(posterior[name])]
    if not rows:
        raise ValueError(f"No variable is selected; the trace has {list(posterior.data_vars)}.")

    labels, draws, circular = zip(*rows, strict=True)
    table = _build_statistics_table(draws, circular, hdi_prob, cache)
    if digits is not None:
        table = pd.DataFrame([_round_row(row, digits) for row in table.to_dict("records")])
    table = table.set_axis(list(labels))
    for planet in planets if var_names is None else ():
        table = _insert_upper_limits(table, compute_upper_limits(posterior, planet), digits)
    tail = 50 * (1 - hdi_prob)
    table = table.rename(columns={"low": f"hdi_{tail:g}%", "high": f"hdi_{100 - tail:g}%"})
    return SummaryTable(table.rename(index=lambda label: _as_entry(label, owners)))


def _expand_planet_names(names: str | Sequence[str], owners: dict[str, str]) -> list[str]:
    """Expand a name such as `b_K` to the K of each planet in the vector `b`."""
    singles = []
    for name in [names] if isinstance(names, str) else names:
        singles += [
            f"{single}_{key}"
            for single, owner in owners.items()
            for key in (*ELEMENTS, *DERIVED)
            if name == f"{owner}_{key}"
        ] or [name]
    return singles


def _as_entry(label: str, owners: dict[str, str]) -> str:
    """Convert `b[c]_K` back to ArviZ's form, `b_K[c]`."""
    for single, owner in owners.items():
        if label.startswith(f"{single}_"):
            key, _, index = label.removeprefix(single).partition("[")
            entry = single.removeprefix(owner)
            return f"{owner}{key}{entry[:-1]}, {index}" if index else f"{owner}{key}{entry}"
    return label


def _insert_upper_limits(
    table: pd.DataFrame, limits: dict[str, float], digits: int | None
) -> pd.DataFrame:
    """Insert each limit below its variable's row, with that row's convergence statistics."""
    for name in (name for name in limits if name in table.index):
        limit = limits[name] if digits is None else float(f"{limits[name]:.{digits + 1}g}")
        row = table.loc[[name], CONVERGENCE_COLUMNS].assign(mean=limit).set_axis([f"{name}_upper"])
        end = list(table.index).index(name) + 1
        table = pd.concat([table.iloc[:end], row, table.iloc[end:]])
    return table


def _validate_names(names: str | Sequence[str], posterior: xr.Dataset) -> list[str]:
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(f"The trace has no {unknown}; it has {list(posterior.data_vars)}.")
    return names


def get_default_names(posterior: xr.Dataset, planets: list[str], added: set) -> list[str]:
    """Return each planet's elements together, then the other variables."""
    trace_names = [*map(str, posterior.data_vars)]
    first = [f"{p}_{name}" for p in planets for name in (*ELEMENTS, *DERIVED)]
    owners = {*planets, *(planet.partition("[")[0] for planet in planets)}
    hidden = {PAIRED_NOISE_NAME, *(f"{owner}_{name}" for owner in owners for name in COORDINATES)}
    rest = [
        name
        for name in trace_names
        if name not in {*first, *hidden} and not name.startswith(PART_PREFIX)
    ]
    small = [planet for planet in planets if not is_giant(posterior, planet)]
    hidden_masses = {f"{p}_{mass}_jupiter" for p in small for mass in ("msini", "mass")} & added
    return [name for name in first if name in trace_names and name not in hidden_masses] + rest


def iterate_scalars(variable: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the label and the (chain, draw) values of each entry."""
    values = np.asarray(variable.values, dtype=float)
    values = values.reshape(*values.shape[:2], -1)
    for k, index in enumerate(product(*(variable[dim].values for dim in variable.dims[2:]))):
        suffix = f"[{', '.join(map(str, index))}]" if index else ""
        yield f"{variable.name}{suffix}", values[..., k]


def _build_statistics_table(
    draws: Sequence[np.ndarray], circular: Sequence[bool], hdi_prob: float, cache: StatisticsCache
) -> pd.DataFrame:
    pairs = zip(draws, circular, strict=True)
    values = np.stack(
        [circular_module.unwrap_angles(x) if angle else x for x, angle in pairs], axis=-1
    )
    finite = np.isfinite(values).all((0, 1))
    fixed = finite & (values == values[0, 0]).all((0, 1))
    table = pd.DataFrame(np.nan, index=range(len(draws)), columns=list(STATISTICS))
    table.loc[fixed, ESTIMATES] = values[0, 0, fixed, None] * [1, 0, 1, 1] + 0.0
    varying = np.flatnonzero(finite & ~fixed)
    if varying.size:
        # Standardised, since ArviZ takes a tiny range for a constant and squares large values.
        centre, scale = (f(values[..., varying], axis=(0, 1)) for f in (np.median, np.ptp))
        statistics = cache.get_statistics((values[..., varying] - centre) / scale, hdi_prob)
        statistics[[*ESTIMATES, "mcse_mean", "mcse_sd"]] *= scale[:, None]
        statistics[["mean", "low", "high"]] += centre[:, None]
        table.loc[varying] = statistics.to_numpy()
    for k in varying[np.array(circular)[varying]]:
        table.loc[k, "mean"] = circular_module.compute_circular_mean(draws[k])
        table.loc[k, "sd"] = circular_module.compute_circular_sd(draws[k])
    return table


def _count_decimals(uncertainty: float, digits: int) -> int:
    return digits - 1 - int(np.floor(np.log10(uncertainty)))


def _round_row(row: dict[Any, float], digits: int) -> dict[Any, float]:
    if not row["sd"] > 0:
        return row
    # A long tail inflates the sd, and would round the interval away.
    uncertainty = min(row["sd"], (row["high"] - row["low"]) / 2 or np.inf)
    decimals = dict.fromkeys(ESTIMATES, _count_decimals(uncertainty, digits))
    errors = [name for name in ("mcse_mean", "mcse_sd") if 0 < row[name] < np.inf]
    decimals |= {name: _count_decimals(row[name], 2) for name in errors}
    decimals |= {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3}
    # Python's round gives the float nearest to the decimal, so that files show no stray digits.
    rounded = {
        name: round(float(row[name]), decimal_count) + 0.0
        for name, decimal_count in decimals.items()
    }
    return row | rounded
