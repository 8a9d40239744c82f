"""`search`: iterative periodogram search, with a maximum-likelihood refit after each planet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    format_flags,
    get_warning_messages,
)
from pymc_spleaf._base.interrupts import propagate_interrupts
from pymc_spleaf._base.periods import get_period_flags
from pymc_spleaf._base.runtime import open_progress_bar
from pymc_spleaf.inference.search.flags import (
    NEAR_LIMIT_FRACTION,
    get_competing_peak_flags,
    get_limit_flags,
    get_orbit_flags,
)
from pymc_spleaf.inference.search.maximum import Maximiser, Solution
from pymc_spleaf.inference.search.outliers import check_outliers
from pymc_spleaf.inference.search.periodogram import Periodogram
from pymc_spleaf.io.request import SourceLike
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import TREND
from pymc_spleaf.model.names import assign_names, check_unused_names
from pymc_spleaf.model.planets import ORBIT_ELEMENTS, PlanetSpec, parse_user_planets
from pymc_spleaf.model.settings import DEFAULT_MIN_PERIOD_DAYS, NOISE_NAMES, SEARCH, Settings
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.observations.rv.statistics import as_data, bin_by_night, compute_instrument_means
from pymc_spleaf.posterior.rounding import check_rounding_error
from pymc_spleaf.terms import Term

Noise = str | Term | Callable[[RVData], Term]

ADVICE = (
    "Rotation, magnetic cycles and aliases can mimic planets here. For each signal's probability, "
    "use ps.detect or pymc-spleaf detect."
)


class Peak(NamedTuple):
    period: float
    fap: float
    flags: str


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The result of `search`. Print it for a report.

    Attributes
    ----------
    planets : DataFrame
        Indexed by name: `period`, `K`, `ecc`, `omega`, `t_conj`, the `fap` of the detection peak
        (NaN for a known planet) and `flags`.
    parameters : Series
        Offsets, trend and noise parameters, with labels such as ``jitter[HARPS]``.
    log_likelihood : float
        The maximum of ln L.
    periodograms : tuple of Periodogram
        The periodogram in which each planet was detected, in order, then that of the residuals.
    residual_peak : Peak
        The `period`, `fap` and `flags` of the last periodogram's highest peak.
    data : RVData
        The fitted observations, which are nightly means for ``noise="bin"``.
    residuals : ndarray
        The residuals of `data`.
    noise : Term
        The fitted noise model.
    diagnostics : tuple of Diagnostic
        The findings of the checks.
    warnings : tuple of str
        The messages of `diagnostics`.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    >>> rv = 8 * np.sin(2 * np.pi * t / 11) + np.random.default_rng(1).normal(size=40)
    >>> table = pd.DataFrame({"time": 58000 + t, "rv": rv, "rv_err": 1.0})
    >>> result = ps.search(table, noise="diag", min_period=5, progressbar=False)
    >>> result.planets.index.tolist(), len(result.periodograms)
    (['b'], 2)
    """

    planets: pd.DataFrame
    parameters: pd.Series
    log_likelihood: float
    periodograms: tuple[Periodogram, ...]
    residual_peak: Peak
    data: RVData
    residuals: np.ndarray
    noise: Term
    diagnostics: tuple[Diagnostic, ...]
    _longest_period: float = np.inf
    _can_fit_planet: bool = True  # False if there are too few observations

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of `diagnostics`."""
        return get_warning_messages(self.diagnostics)

    def __repr__(self) -> str:
        formats = dict(K="{:.3f}", ecc="{:.3f}", omega="{:.3f}", t_conj="{:.4f}")
        formatters: dict[Any, Any] = {name: form.format for name, form in formats.items()}
        formatters["fap"] = "{:.2g}".format
        formatters["period"] = lambda x: (
            f"{'>' * int(x > NEAR_LIMIT_FRACTION * self._longest_period)}{x:.7g}"
        )
        absent = (
            "No planets." if self._can_fit_planet else "No planet could be fitted: too few rows."
        )
        planets = self.planets.rename_axis(None).to_string(formatters=formatters, na_rep="given")
        peak = self.residual_peak
        lines = [
            f"Maximum likelihood (days, m/s, radians): lnL = {self.log_likelihood:.2f}",
            planets if len(self.planets) else absent,
            self.parameters.to_string(float_format="{:.6g}".format),
            f"Highest peak in the residuals: {peak.period:.6g} d, FAP {peak.fap:.2g}"
            + (f" ({peak.flags})." if peak.flags else "."),
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings), ADVICE])


class _Origin(NamedTuple):
    """The initial period of a planet, and whether it was detected or supplied by the user."""

    period: float
    fap: float = np.nan
    known_index: int | None = None  # the index in `periods`


def check_noise(noise: Noise) -> None:
    if isinstance(noise, Term) or callable(noise):
        return
    if not isinstance(noise, str) or noise not in NOISE_NAMES[SEARCH]:
        raise ValueError(
            f"noise must be one of {', '.join(NOISE_NAMES[SEARCH])}, a term, or a function of the "
            f"data that returns one, but is {noise!r}."
        )


def search(
    data: RVData | SourceLike,
    *,
    noise: Noise = "leaf",
    trend: int = False,
    periods: ArrayLike | None = None,
    names: Mapping[str, float] | None = None,
    max_fap: float = Settings.max_fap,
    max_planets: int | None = None,
    min_period: float = DEFAULT_MIN_PERIOD_DAYS[SEARCH],
    max_period: float | None = None,
    progressbar: bool = True,
) -> Search:
    """Add planets one at a time while the highest periodogram peak has a FAP below `max_fap`.

    After each addition, all orbits, the offsets and the noise are refitted by maximum likelihood. A
    suspect signal is fitted like any other, and flagged. Stellar rotation is not distinguished from
    a planet: `detect` does that, and gives each signal's probability.

    Parameters
    ----------
    data : RVData, path-like or DataFrame
        An `RVData`, or any input of `read_rv`.
    noise : str, Term or callable, default "leaf"
        "diag", "bin", "celerite", "leaf" or "s+leaf"; a term with numeric parameters; or a function
        of the data that declares PyMC priors and returns a term. The priors set the initial values
        and the bounds.
    trend : {0, 1, 2} or bool, default False
        The degree of a polynomial in time.
    periods : array_like, optional
        The periods of known planets, which are fitted first.
    names : dict of str to float, optional
        Names for the planets near these periods, such as ``{"c": 11.6}``.
    max_fap : float, default 0.001
        The false-alarm probability at which the search stops.
    max_planets : int, optional
        The maximum number of planets, including known ones. By default 8.
    min_period : float, default 0.45
        The shortest period searched, in days.
    max_period : float, optional
        The longest period searched, in days. By default twice the time baseline.
    progressbar : bool, default True
        Whether to show progress in a terminal.

    Returns
    -------
    Search
        The maximum-likelihood planets and noise, and the periodograms.

    Raises
    ------
    ValueError
        If an argument is invalid, there are too few observations for the model, or `noise` is not
        positive definite.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    >>> rv = 8 * np.sin(2 * np.pi * t / 11) + np.random.default_rng(1).normal(size=40)
    >>> table = pd.DataFrame({"time": 58000 + t, "rv": rv, "rv_err": 1.0})
    >>> result = ps.search(table, noise="diag", min_period=5, progressbar=False)
    >>> result.planets["period"].round().tolist()
    [11.0]
    """
    settings = Settings.from_arguments(locals())
    check_noise(noise)
    data = as_data(data)
    return run_search(
        data, settings, parse_user_planets(None, periods, data, settings.names), progressbar
    )


def run_search(
    data: RVData, settings: Settings, known_planets: tuple[PlanetSpec, ...], progressbar: bool
) -> Search:
    """Run `search` with validated arguments. `known_planets` keep their names."""
    known = np.array([planet.period for planet in known_planets])
    max_planets = settings.get_max_planets(len(known_planets))
    if settings.noise == "bin":
        data = bin_by_night(data)
    span = float(np.ptp(data.t))
    if span == 0:
        raise ValueError("The data hold only one time.")
    shortest, longest = settings.get_period_range(span, SEARCH)
    spec = build_delisle2020_spec(data, settings.noise, settings.trend or 0, paired=False)
    unit = "nights" if settings.noise == "bin" else "rows"
    grid = {"min_period": shortest, "max_period": settings.max_period}

    # The matrices are small, so BLAS threads only add contention.
    with (
        propagate_interrupts(),
        open_progress_bar(progressbar, "Fitting the noise") as report_progress,
        threadpool_limits(1, "blas"),
    ):
        maximiser = Maximiser(spec, 2 * max(2 * span, longest, *known))
        base_parameter_count = maximiser.basis.shape[1] + maximiser.noise.start.size
        if (
            min_observations := max(
                base_parameter_count + 5 * len(known), maximiser.basis.shape[1] + 2
            )
            + 1
        ) > len(data):
            raise ValueError(
                f"{len(data)} {unit} are too few: this model needs at least {min_observations}, "
                f"with {len(known)} planets."
            )
        planet_limit = min(max_planets, (len(data) - base_parameter_count - 1) // 5)
        solution, origins = _fit_known_planets(maximiser, known, report_progress)
        spectra: list[Periodogram] = []
        while True:
            report_progress(f"Periodogram {len(spectra) + 1}")
            last = maximiser.compute_periodogram(
                solution, maximiser.compute_residual(solution), **grid
            )
            spectra.append(last)
            fap = float(last.fap(last.power.max()))
            if fap >= settings.max_fap or len(origins) >= planet_limit:
                break
            origins.append(_Origin(last.best_period, fap))
            report_progress(f"Fitting planet {len(origins)} at {last.best_period:.6g} d")
            solution = maximiser.add_planet(solution, last.best_period)
        planets = _build_planet_table(maximiser, solution, origins, grid)
        names = [planet.name for planet in known_planets]
        names += assign_names(
            planets["period"].tolist()[len(known_planets) :], names, settings.names
        )
        planets.index = pd.Index(names, name="planet")
    search_result = _build_search_result(
        data, maximiser, solution, planets, spectra, settings.max_fap
    )
    search_result = replace(
        search_result,
        diagnostics=(*search_result.diagnostics, *check_unused_names(names, settings.names)),
    )
    if len(planets) < planet_limit or planet_limit == max_planets:
        return search_result
    warning = Diagnostic(
        Code.TOO_FEW_OBSERVATIONS,
        f"{len(data)} {unit} are too few to fit {'another' if planet_limit else 'any'} planet, "
        f"which takes {base_parameter_count + 5 * (planet_limit + 1) + 1}. This is not evidence "
        "against a planet.",
        {"observation_count": len(data)},
    )
    return replace(
        search_result,
        diagnostics=(*search_result.diagnostics, warning),
        _can_fit_planet=planet_limit > 0,
    )


def _make_peak_grid(period: float, span: float) -> np.ndarray:
    return period / (1 + np.linspace(-0.5, 0.5, 21) / max(span / period, 2))


def _fit_known_planets(
    maximiser: Maximiser, periods: np.ndarray, report_progress: Callable[[str], None]
) -> tuple[Solution, list[_Origin]]:
    """Fit `periods` in descending order of power, so that a weak orbit absorbs no strong signal."""
    solution, origins, pending = maximiser.fit_base_model(), [], dict(enumerate(periods))
    while pending:
        residual, span = maximiser.compute_residual(solution), maximiser.orbits.span
        peaks = {
            index: maximiser.compute_periodogram(
                solution, residual, periods=_make_peak_grid(period, span)
            )
            for index, period in pending.items()
        }
        index, peak = max(peaks.items(), key=lambda pair: pair[1].power.max())
        origins.append(_Origin(pending.pop(index), known_index=index))
        report_progress(f"Fitting planet {len(origins)} at {origins[-1].period:.6g} d")
        solution = maximiser.add_planet(solution, peak.best_period)
    return solution, origins


def _build_planet_table(
    maximiser: Maximiser, solution: Solution, origins: list[_Origin], grid: dict[str, Any]
) -> pd.DataFrame:
    """Tabulate the known planets in input order, then the others by period."""
    orbits, span, rows = maximiser.to_elements(solution), maximiser.orbits.span, []
    residual = maximiser.compute_residual(solution)
    for k, (orbit, origin) in enumerate(zip(orbits, origins, strict=True)):
        flags = get_period_flags(orbit.period, span, [earlier.period for earlier in orbits[:k]])
        flags += get_orbit_flags(orbit.period, orbit.ecc, origin.period, span)
        flags += get_limit_flags(orbit.period, orbit.ecc, maximiser.orbits.longest_period)
        if origin.known_index is None:
            single_planet_spectrum = maximiser.compute_periodogram(
                solution, residual + maximiser.orbits.compute_rv(orbit), **grid
            )
            flags += get_competing_peak_flags(
                single_planet_spectrum, orbit.period, span, len(residual)
            )
        rank = (np.inf if origin.known_index is None else origin.known_index, orbit.period)
        t_conj = maximiser.orbits.compute_conjunction_time(orbit)
        rows.append((rank, [*orbit[:4], t_conj, origin.fap, format_flags(flags)]))
    return pd.DataFrame(
        [row for _, row in sorted(rows, key=lambda pair: pair[0])],
        columns=[*ORBIT_ELEMENTS, "fap", "flags"],
    )


def _flatten_variables(
    variables: dict[str, np.ndarray], dims: dict[str, Any], coords: Any
) -> pd.Series:
    entries = {}
    for name, values in variables.items():
        for index in np.ndindex(values.shape):
            axes = zip(dims.get(name) or [None] * len(index), index, strict=True)
            labels = [str(coords[dim][k] if coords.get(dim) else k) for dim, k in axes]
            entries[f"{name}[{', '.join(labels)}]" if index else name] = float(values[index])
    return pd.Series(entries)


def _build_search_result(
    data: RVData,
    maximiser: Maximiser,
    solution: Solution,
    planets: pd.DataFrame,
    spectra: list[Periodogram],
    max_fap: float,
) -> Search:
    span = maximiser.orbits.span
    model = maximiser.noise.model
    offsets, trend = np.split(solution.linear / maximiser.basis_units, [len(data.instruments)])
    variables = {"offset": compute_instrument_means(data) + offsets}
    variables |= {name: np.array(value) for name, value in zip(TREND, trend, strict=False)}
    noise_variables = maximiser.noise.get_variables(solution.noise)
    if conflicts := sorted(variables.keys() & noise_variables.keys()):
        raise ValueError(
            f"The noise function declares {conflicts[0]!r}, a name that the mean uses."
        )
    variables |= noise_variables

    last = spectra[-1]
    flags = format_flags(get_period_flags(last.best_period, span, planets["period"]))
    peak = Peak(last.best_period, float(last.fap(last.power.max())), flags)
    diagnostics = [
        Diagnostic(
            Code.FLAGGED_SIGNAL,
            f"Signal {row.Index} at {row.period:.6g} d is flagged: {row.flags}.",
            {"planet": row.Index, "period": row.period, "flags": row.flags},
        )
        for row in planets.itertuples()
        if row.flags
    ]
    if peak.fap < max_fap:
        diagnostics.append(
            Diagnostic(
                Code.RESIDUAL_SIGNAL,
                f"The residuals keep a significant peak at {peak.period:.6g} d (FAP {peak.fap:.2g}"
                f"{'; ' * bool(flags)}{flags}), which is not in the model.",
                {"period": peak.period, "fap": peak.fap},
            )
        )
    if not solution.converged:
        diagnostics.append(
            Diagnostic(
                Code.OPTIMIZER_NOT_CONVERGED, "The optimiser stopped while lnL was still rising."
            )
        )
    residuals, noise = (
        maximiser.compute_residual(solution),
        maximiser.noise.build_term(solution.noise),
    )
    diagnostics += check_outliers(data, residuals, noise) + check_rounding_error(
        data.t, noise.get_parts()
    )
    dims = {"offset": ("instrument",), **model.named_vars_to_dims}
    return Search(
        planets=planets,
        parameters=_flatten_variables(variables, dims, model.coords),
        log_likelihood=solution.log_likelihood,
        periodograms=tuple(spectra),
        residual_peak=peak,
        data=data,
        residuals=residuals,
        noise=noise,
        diagnostics=tuple(diagnostics),
        _longest_period=maximiser.orbits.longest_period,
    )
