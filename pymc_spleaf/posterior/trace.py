"""Reading a trace without its model."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spleaf._base.defaults import TRANSIT_ELEMENTS
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.orbits.planet import ELEMENTS

type TraceLike = xr.DataTree | dict[str, Any]  # a trace, or one point

SAMPLE_DIMS = ("chain", "draw")


def get_posterior(idata: xr.DataTree) -> xr.Dataset:
    """Return the posterior with chain and draw first, and without the transformed variables."""
    posterior = get_group(idata, "posterior")
    if not posterior.data_vars:
        raise ValueError(f"The trace has no posterior; its groups are {list(idata.children)}.")
    if not all(posterior.sizes.get(dim) for dim in SAMPLE_DIMS):
        raise ValueError(
            f"The posterior needs chains and draws, but its sizes are {dict(posterior.sizes)}. To "
            "keep one chain, select with a list: idata.sel(chain=[0])."
        )
    names = [
        name
        for name, values in posterior.data_vars.items()
        if not str(name).endswith("__") and set(SAMPLE_DIMS) <= set(values.dims)
    ]
    return posterior[names].transpose(*SAMPLE_DIMS, ...)


def thin_posterior(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """Select evenly spaced draws, equally many per chain, and at least `draws` if available."""
    if draws is None:
        return posterior
    if not isinstance(draws, Integral) or isinstance(draws, bool) or draws < 1:
        raise ValueError(f"draws must be a positive integer, or None for all, not {draws!r}.")
    chains, length = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    draw_count = min(-(-draws // chains), length)
    return posterior.isel(draw=(2 * np.arange(draw_count) + 1) * length // (2 * draw_count))


def find_planet_names(scalars: Iterable[str]) -> list[str]:
    """Return the planets whose five elements are all in `scalars`."""
    names = list(scalars)
    candidates = [name.removesuffix("_period") for name in names if name.endswith("_period")]
    return [p for p in candidates if all(f"{p}_{element}" in names for element in ELEMENTS)]


def format_planet_name(name: str, label: object) -> str:
    """Return the name of one planet of a vector-valued `Planet`."""
    return f"{name}[{label}]"


def split_planet_vectors(posterior: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
    """Split each vector-valued `Planet` into scalar elements, such as `b[c]_K` for `b_K[c]`.

    Also return a mapping from each scalar planet's name to the `Planet`'s name.
    """
    owners: dict[str, str] = {}
    vectors = [str(name) for name, x in posterior.data_vars.items() if x.ndim == 3]
    for name in find_planet_names(vectors):
        labels = posterior[posterior[f"{name}_period"].dims[2]].values
        singles = [format_planet_name(name, label) for label in labels]
        owners |= dict.fromkeys(singles, name)
        elements = [x for x in (*ELEMENTS, *TRANSIT_ELEMENTS) if f"{name}_{x}" in vectors]
        posterior = posterior.assign(
            {
                f"{single}_{element}": (SAMPLE_DIMS, posterior[f"{name}_{element}"].values[..., k])
                for k, single in enumerate(singles)
                for element in elements
            }
        ).drop_vars([f"{name}_{element}" for element in elements])
    return posterior, owners


def as_trace(idata: TraceLike, model: pm.Model) -> xr.DataTree:
    """Convert a point, such as a maximum, to a trace of one draw."""
    if not isinstance(idata, dict):
        return idata
    variables = {}
    for rv in model.free_RVs:
        if rv.name in idata:
            dims = [f"{rv.name}_dim_{k}" for k in range(np.ndim(idata[rv.name]))]
            variables[rv.name] = ((*SAMPLE_DIMS, *dims), np.asarray(idata[rv.name])[None, None])
    posterior = xr.Dataset(variables, {dim: [0] for dim in SAMPLE_DIMS})
    return xr.DataTree.from_dict({"posterior": posterior})
