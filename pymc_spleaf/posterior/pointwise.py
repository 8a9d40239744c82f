"""Pointwise diagnostics of a fit: leave-out densities and whitened residuals."""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorLike

from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.inputs import as_labels, check_length
from pymc_spleaf._base.values import get_numeric_value, is_symbolic
from pymc_spleaf.posterior.fitted import ALL_MEMBERS, Fitted
from pymc_spleaf.posterior.leave_out import make_leave_out_function
from pymc_spleaf.posterior.trace import TraceLike


def pointwise_log_likelihood(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    groups: TensorLike | None = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Store ln p(yᵢ | all other observations) for every draw in ``idata.log_likelihood``.

    `az.loo` and `az.compare` read it from there. It replaces any earlier values for the variable.
    The values do not sum to the log likelihood.

    Parameters
    ----------
    idata : xarray.DataTree
        A trace of `model`, which is modified in place.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    groups : array_like, optional
        One label per observation, such as ``data.night``. Observations with the same label are left
        out together and give one value, their joint density. A batch may have separate labels for
        each member.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    xarray.DataTree
        `idata`.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, if the variable is not observed, or if `groups` has
        the wrong length or a single label.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(0.5) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5.0)
    ...     rv = ps.SpleafMvNormal("rv", t=t, noise=noise, observed=np.sin(t / 3))
    >>> idata = ps.sample(model, draws=50, tune=100, chains=2, random_seed=1, progressbar=False)
    >>> idata = ps.pointwise_log_likelihood(idata, model=model, progressbar=False)
    >>> idata.log_likelihood["rv"].shape
    (2, 50, 20)
    """
    fitted = Fitted(idata, model, var_name, None, ALL_MEMBERS)
    if not fitted.is_observed:
        raise ValueError(f"{fitted.name!r} is not observed, so it has no likelihood to validate.")
    if groups is None:
        codes = np.broadcast_to(np.arange(len(fitted.t)), fitted.times.shape)
        values = compute_leave_out_logp(fitted, codes, progressbar).reshape(
            *fitted.shape, *codes.shape
        )
        result = fitted.to_data_array(values, fitted.axes)
    else:
        codes, labels = _encode_groups(groups, fitted)
        values = compute_leave_out_logp(fitted, codes, progressbar)
        result = fitted.to_data_array(values, {f"{fitted.name}_group": labels})

    stored = get_group(idata, "log_likelihood")
    others = {name: stored[name] for name in stored.data_vars if name != fitted.name}
    idata["log_likelihood"] = xr.Dataset(others | {fitted.name: result})
    return idata


def compute_leave_out_logp(
    fitted: Fitted, codes: np.ndarray, progressbar: bool = False
) -> np.ndarray:
    """Return each group's log density, ordered by batch member and then by code."""
    functions = {}
    count = 0
    for member in fitted.members:
        present, member_codes = np.unique(codes[member], return_inverse=True)
        functions[member] = (
            make_leave_out_function(fitted.times[member], member_codes),
            slice(count, count + len(present)),
        )
        count += len(present)
    values = np.empty((*fitted.shape, count))
    for draw in fitted.iterate_draws(progress="Leaving out" if progressbar else None):
        compute_logp, columns = functions[draw.member]
        values[*draw.index, columns] = compute_logp(draw)
    return values


def _encode_groups(groups: Any, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's code, and the labels in the order of `compute_leave_out_logp`."""
    groups = get_numeric_value(groups) if is_symbolic(groups) else groups
    is_per_member = fitted.times.ndim > 1 and np.shape(groups) == fitted.times.shape
    codes, labels = as_labels(np.ravel(groups) if is_per_member else groups, "groups")
    if not is_per_member:
        check_length(codes, "groups", fitted.t, repr(fitted.name))
    codes = np.broadcast_to(
        codes.reshape(np.shape(groups) if is_per_member else -1), fitted.times.shape
    )
    if any(np.ptp(codes[member]) == 0 for member in fitted.members):
        raise ValueError("groups has a single label, which leaves no rows to predict from.")
    if fitted.times.ndim > 1:
        owners = product(*list(fitted.axes.values())[:-1])
        return codes, np.array(
            [
                ", ".join(map(str, (*owner, label)))
                for member, owner in zip(fitted.members, owners, strict=True)
                for label in labels[np.unique(codes[member])]
            ]
        )
    if labels.dtype.kind == "O":  # netCDF cannot store objects
        numeric = all(isinstance(label, int | float | np.number) for label in labels)
        labels = np.array([label if numeric else str(label) for label in labels])
    return codes, labels


def whitened_residuals(
    idata: TraceLike,
    *,
    model: pm.Model | None = None,
    draws: int | None = 200,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return each residual minus its prediction from earlier ones, in standard deviations.

    Under the correct model, they are independent standard normals.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    draws : int or None, default 200
        The number of draws to use, evenly spaced over the trace. None uses all.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    xarray.DataArray
        The dimensions are (chain, draw, row), with any batch dimensions before the last. The rows
        are in the model's order, with their times as the coordinate ``time``.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, or if the covariance is not positive definite.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(0.5) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5.0)
    ...     rv = ps.SpleafMvNormal("rv", t=t, noise=noise, observed=np.sin(t / 3))
    >>> ps.whitened_residuals({"sigma": 1.0}, model=model, progressbar=False).shape
    (1, 1, 20)
    """
    fitted = Fitted(idata, model, var_name, draws, ALL_MEMBERS)
    values = whiten_residuals(fitted, "Whitening" if progressbar else None)
    result = fitted.to_data_array(values.reshape(*fitted.shape, *fitted.times.shape), fitted.axes)
    dims = result.dims[2:]
    return result.assign_coords({"t" if "time" in dims else "time": (dims, fitted.times)})


def whiten_residuals(fitted: Fitted, progress: str | None = None) -> np.ndarray:
    """Return each draw's whitened residuals, concatenated over the batch members."""
    draws = fitted.iterate_draws(progress=progress)
    values = [draw.check_finite(draw.engine.whiten(draw.residual)) for draw in draws]
    return np.reshape(values, (*fitted.shape, -1))
