"""The correlated noise and the planets at new times, over the posterior."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.inputs import as_new_times, as_numbers, as_value
from pymc_spleaf.distributions.prediction import Prediction, View
from pymc_spleaf.posterior.baseline import extrapolate_baseline, get_instrument_mask
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.graph import Index
from pymc_spleaf.posterior.moments import Moments
from pymc_spleaf.posterior.orbits import Keplerian, compute_velocity, find_keplerians
from pymc_spleaf.posterior.trace import SAMPLE_DIMS, TraceLike

MAX_BYTES = 2**30
TIMES = ("time", "other_time")
Curves = Iterator[tuple[Index, dict[str, np.ndarray]]]


def predict(
    idata: TraceLike,
    t_new: ArrayLike,
    *,
    model: pm.Model | None = None,
    term: str | None = None,
    alpha: TensorLike | None = None,
    beta: TensorLike | None = None,
    series: TensorLike | None = None,
    derivative: bool = False,
    full_cov: bool = False,
    draws: int | None = 200,
    keep_draws: bool = True,
    sample_noise: bool = False,
    random_seed: int | np.random.Generator | None = None,
    whole_mean: bool = False,
    instrument: Hashable | None = None,
    var_name: str | None = None,
    member: Hashable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict the kernels' process given the data, and each planet's velocity, at new times.

    Offsets, trends, white noise and calibration noise are in neither.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    t_new : array_like of float, shape (m,)
        The times of the prediction.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    term : str, optional
        The name of one kernel. By default, the sum of all kernels.
    alpha, beta : tensor_like, optional
        A `MultiSeries` is predicted as alpha G + beta G′, by default G. Each is a scalar or one
        value per new time, as numbers or as an expression of the model's variables.
    series : int or array_like of int, optional
        The series of a `MultiFourier` or `Spots`, by default 0: one index, or one per new time.
    derivative : bool, default False
        If True, predict the time derivative of the noise instead, and omit the planets.
    full_cov : bool, default False
        Add ``noise_covariance``, along ``time`` and ``other_time``; with ``keep_draws=False``, also
        ``signal_covariance``.
    draws : int or None, default 200
        The number of draws to use, evenly spaced over the trace. None uses all.
    keep_draws : bool, default True
        If False, the result has only the dimension ``time``, and memory does not grow with `draws`.
        It has a ``_mean`` and a ``_variance`` over the posterior for ``noise``, each
        ``{planet}_rv`` and their sum, ``signal``; with `whole_mean`, also for ``mu`` and for its
        sum with the noise, ``total``.
    sample_noise : bool, default False
        Add ``noise``: for each draw, one random curve with the predicted mean and variance.
    random_seed : int or numpy.random.Generator, optional
        The seed for `sample_noise`.
    whole_mean : bool, default False
        Add ``mu``: the planets, a polynomial trend, and the offset of `instrument`. `alpha`,
        `beta` and `series` then default to those of that instrument.
    instrument : hashable, optional
        The label of the instrument whose offset is in ``mu``.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    member : hashable, optional
        The label or index of the series, if the variable is a batch. A tuple for several batch
        dimensions.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        ``noise_mean``, ``noise_variance`` and a ``{planet}_rv`` for each planet, with dimensions
        (chain, draw, time).

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, if `t_new` is empty, if the options conflict, or if
        the result would exceed 1 GiB.

    Warns
    -----
    UserWarning
        If a component is omitted: a scaled or time-shifted planet or, with `whole_mean`, a term
        such as a regressor that is known only at the observations.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(0.5) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5.0)
    ...     rv = ps.SpleafMvNormal("rv", t=t, noise=noise, observed=np.sin(t / 3))
    >>> prediction = ps.predict({"sigma": 1.0}, [4.0, 14.0], model=model, progressbar=False)
    >>> prediction["noise_mean"].shape
    (1, 1, 2)
    """
    if sample_noise and not keep_draws:
        raise ValueError("sample_noise gives a curve for each draw, so it needs keep_draws=True.")
    t_new = as_numbers(as_new_times(t_new), "t_new")
    if not t_new.size:
        raise ValueError("t_new is empty.")
    user_scales = {"alpha": alpha, "beta": beta, "series": series}
    scales = {key: as_value(x, key, ndim=(0, 1)) for key, x in user_scales.items() if x is not None}
    fitted = Fitted(idata, model, var_name, draws, member)
    planets = [] if derivative else _select_additive_planets(find_keplerians(fitted), fitted.name)
    if (instrument is not None and not whole_mean) or (whole_mean and derivative):
        raise ValueError("instrument needs whole_mean=True, and that cannot go with derivative.")
    baseline = [extrapolate_baseline(fitted, t_new, instrument)] if whole_mean else []
    reference_rows = get_instrument_mask(fitted, instrument) if whole_mean else None
    rng = np.random.default_rng(random_seed) if sample_noise else None

    def iterate_curves() -> Curves:
        extras = [*scales.values(), *(planet.elements for planet in planets), *baseline]
        for draw in fitted.iterate_draws(extras, "Predicting" if progressbar else None):
            view = View(
                **dict(zip(scales, draw.extras, strict=False)),
                derivative=derivative,
                reference_rows=reference_rows,
            )
            prediction = Prediction(draw.t, draw.parts, t_new, term, view)
            mean, variance = map(draw.check_finite, prediction.compute_moments(draw.residual))
            values = {"noise_mean": mean, "noise_variance": variance}
            if full_cov:
                values["noise_covariance"] = draw.check_finite(prediction.compute_covariance())
            if rng is not None:
                normals = rng.standard_normal(prediction.rows)
                values["noise"] = draw.check_finite(prediction.draw(draw.residual, normals))
            for planet, elements in zip(planets, draw.extras[len(scales) :], strict=False):
                values[f"{planet.name}_rv"] = compute_velocity(t_new, elements)
            if whole_mean:
                values["mu"] = sum((values[f"{x.name}_rv"] for x in planets), draw.extras[-1])
            yield draw.index, values

    size = 8 * t_new.size * (2 + sample_noise + whole_mean + len(planets) + full_cov * t_new.size)
    size *= int(np.prod(fitted.shape)) if keep_draws else 2 * full_cov
    if size > MAX_BYTES:
        hint = "draws or times, or for the posterior mean and variance alone with keep_draws=False"
        raise ValueError(
            f"The result would take {size / 2**30:.1f} GiB. Ask for fewer "
            f"{hint if keep_draws else 'times'}."
        )
    coords = dict.fromkeys(TIMES[: 1 + full_cov], t_new)
    if not keep_draws:
        return xr.Dataset(_average_curves(iterate_curves(), with_signal=not derivative), coords)
    arrays: dict[str, np.ndarray] = {}
    for index, values in iterate_curves():
        for name, curve in values.items():
            if name not in arrays:
                arrays[name] = np.empty((*fitted.shape, *curve.shape))
            arrays[name][index] = curve
    return xr.Dataset(
        {name: ((*SAMPLE_DIMS, *TIMES)[: x.ndim], x) for name, x in arrays.items()},
        {dim: fitted.posterior[dim].values for dim in SAMPLE_DIMS} | coords,
    )


def _select_additive_planets(keplerians: list[Keplerian], var_name: str) -> list[Keplerian]:
    """Return the planets that enter the mean unscaled and at its times. Warn of the others."""
    omitted = [planet.name for planet in keplerians if not (planet.added | planet.absent).all()]
    if omitted:
        emit_warning(
            Diagnostic(
                Code.OMITTED_COMPONENT,
                f"{omitted} are left out: the mean of {var_name!r} scales them, or takes them "
                "at other times than the noise. Build their curves with keplerian.",
                {"planets": omitted},
            ),
            stacklevel=3,
        )
    return [planet for planet in keplerians if planet.name not in omitted and planet.added.any()]


def _average_curves(curves: Curves, with_signal: bool) -> dict[str, tuple]:
    moments: dict[str, Moments] = defaultdict(Moments)
    joint: dict[str, Moments] = defaultdict(lambda: Moments(np.outer))
    for _, values in curves:
        mean, variance = values.pop("noise_mean"), values.pop("noise_variance")
        covariance = values.pop("noise_covariance", None)
        sums = {"noise": mean}
        if with_signal:
            sums["signal"] = sum((x for name, x in values.items() if name != "mu"), mean)
        if "mu" in values:
            sums["total"] = values["mu"] + mean
        for name, curve in ({"noise": mean} | values | sums).items():
            moments[name].add_sample(curve, variance if name in sums else 0.0)
            if name in sums and covariance is not None:
                joint[name].add_sample(curve, covariance)
    return {
        f"{name}_{moment}": ("time", getattr(running, moment))
        for name, running in moments.items()
        for moment in ("mean", "variance")
    } | {f"{name}_covariance": (TIMES, running.variance) for name, running in joint.items()}
