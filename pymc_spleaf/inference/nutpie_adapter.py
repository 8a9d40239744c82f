"""Passes a model to nutpie as a program for the C library, so that nothing is compiled.

Compiling with Numba would take ten times as long as sampling. Unsupported models go through
`pm.sample`.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    dict_to_dataset,
    find_constants,
    find_observations,
)
from threadpoolctl import threadpool_limits

from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.runtime import open_progress_bar
from pymc_spleaf._native import binding
from pymc_spleaf.inference.density import Density
from pymc_spleaf.inference.options import NUTPIE_METRICS, Options, get_nutpie_settings
from pymc_spleaf.inference.reparameterization import (
    Reparameterization,
    fit_reparameterization,
    have_mixed,
)
from pymc_spleaf.posterior.graph import PYTHON

# The options of `pm.sample` that are honoured here.
SUPPORTED_OPTIONS = {
    *("draws", "tune", "chains", "cores", "target_accept", "max_treedepth", "random_seed", "nuts"),
    *("nuts_sampler", "initvals", "progressbar", "quiet", "discard_tuned_samples"),
    "return_inferencedata",
}
COMPILER_OPTIONS = {"backend", "gradient_backend", "transform_adapt"}
UNCONSTRAINED_DRAW = "unconstrained_draw"  # nutpie's name for the draws in its own coordinates
PILOT_TUNE_FRACTION, PILOT_DRAW_FRACTION = 0.1, 0.65  # of `tune`
# A reparameterised chain that needs a deeper tree is stuck, so limit the time that it takes.
MAX_REPARAMETERIZED_DEPTH = 7


def _is_progress_enabled(options: Options) -> bool:
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def _add_data_groups(idata: xr.DataTree, model: pm.Model) -> None:
    """Add the observed and the constant data, as `pm.sample` stores them."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for name, arrays in groups.items():
        if arrays:
            idata[name] = dict_to_dataset(arrays, coords=coords, dims=dims, sample_dims=[])


class NutpieAdapter:
    """A density in the form that nutpie samples.

    nutpie samples in the coordinates of `reparameterization`. The closer the posterior is to a
    standard normal in them, the fewer steps it takes. `get_initial_point` maps a seed to a chain's
    initial point in those coordinates.
    """

    def __init__(
        self,
        density: Density,
        reparameterization: Reparameterization,
        get_initial_point: Callable[[int], np.ndarray],
    ) -> None:
        from nutpie.compile_pymc import CompiledPyMCModel

        self._density = density
        self._reparameterization = reparameterization
        self.model = model = density.model
        self._lacks_deterministics = len(density.recorded) < len(model.unobserved_RVs)
        # C holds pointers into these.
        self._arrays = [
            (x.code, x.constants, *reparameterization.to_arrays())
            for x in (density.posterior, density.expand)
        ]
        density.posterior(
            reparameterization.origin
        )  # an error here has a message, which nutpie would lose
        names = [variable.name for variable in density.recorded]
        shapes = density.expand.shapes
        coords = {
            name: pd.RangeIndex(int(model.dim_lengths[name].eval())) if x is None else pd.Index(x)
            for name, x in model.coords.items()
        }
        fields = {
            "compiled_logp_func": SimpleNamespace(
                address=binding.get_entry_address("spleaf_density")
            ),
            "compiled_expand_func": SimpleNamespace(
                address=binding.get_entry_address("spleaf_expand")
            ),
            "user_data": binding.pack_function_records(self._arrays),
            "initial_point_func": get_initial_point,
            "n_expanded": sum(int(np.prod(shape)) for shape in shapes),
            "shape_info": (names, None, shapes),
            "dims": {k: x for k, x in model.named_vars_to_dims.items() if None not in x},
            "_n_dim": len(reparameterization.origin),
            "_shapes": dict(zip(names, shapes, strict=True)),
            "_coords": coords | {"unconstrained_parameter": pd.Index(density.labels)},
        }
        defaults = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
        self.compiled = CompiledPyMCModel(**defaults | fields)

    @classmethod
    def from_centre(
        cls,
        density: Density,
        centre: np.ndarray,
        jitter_scale: np.ndarray | float,
        axes: np.ndarray | None = None,
    ) -> NutpieAdapter:
        """Initialise each chain within `jitter_scale` of `centre`, in the model's coordinates."""

        def get_initial_point(seed: int) -> np.ndarray:
            step = jitter_scale * np.random.default_rng(seed).uniform(-1, 1, len(centre))
            return centre + step if axes is None else np.linalg.solve(axes.T, step)

        return cls(
            density,
            Reparameterization(centre) if axes is None else Reparameterization(centre, axes),
            get_initial_point,
        )

    def _run_pilot(self, options: Options, settings: Options) -> tuple[np.ndarray, np.ndarray]:
        """Return the (chain, draw, coordinate) points and gradients of a short pilot run.

        The current reparameterisation must be linear.
        """
        import nutpie

        # The variables' values are unused, and are fastest to collect as one array.
        shapes = {"values": (self.compiled.n_expanded,)}
        flat_layout = {
            "shape_info": ([*shapes], None, [*shapes.values()]),
            "_shapes": shapes,
            "dims": {},
        }
        background_sampler = nutpie.sample(
            dataclasses.replace(self.compiled, **flat_layout),
            tune=round(PILOT_TUNE_FRACTION * options["tune"]),
            draws=round(PILOT_DRAW_FRACTION * options["tune"]),
            chains=options["chains"],
            target_accept=options["target_accept"],
            seed=int(np.random.default_rng(options["random_seed"]).integers(2**63)),
            save_warmup=False,
            store_unconstrained=True,
            store_gradient=True,
            progress_bar=False,
            blocking=False,  # else nutpie would suppress KeyboardInterrupt
            **settings,
        )
        try:
            idata = background_sampler.wait()
        except BaseException:
            with suppress(Exception):  # it may have ended already
                background_sampler.cancel()
            raise
        statistics = get_group(idata, "sample_stats")
        gradients = statistics["gradient"].values @ np.linalg.inv(self._reparameterization.axes.T)
        return self._reparameterization.to_model_coordinates(
            statistics[UNCONSTRAINED_DRAW].values
        ), gradients

    def sample_reparameterized(self, options: Options, settings: Options) -> xr.DataTree:
        """Spend most of the warm-up on a pilot run, fit a reparameterisation to it, and sample."""
        start_time = time.perf_counter()
        settings = {"maxdepth": MAX_REPARAMETERIZED_DEPTH} | settings
        # nutpie's diagonal metric adapts sooner than its others, and `axes` already decorrelates.
        diagonal = {name: x for name, x in settings.items() if name not in NUTPIE_METRICS}
        with open_progress_bar(_is_progress_enabled(options), "Warming up"):
            points, gradients = self._run_pilot(options, diagonal)
        if not have_mixed(points):  # fitting one mode would hide the others
            return self.sample_posterior(options, settings)
        with threadpool_limits(1, "blas"):  # the thread count would change the last digits
            reparameterization, starts = fit_reparameterization(
                np.concatenate(points), np.concatenate(gradients)
            )
        adapter = NutpieAdapter(
            self._density, reparameterization, lambda seed: starts[seed % len(starts)].copy()
        )
        remaining_tune = round((1 - PILOT_TUNE_FRACTION - PILOT_DRAW_FRACTION) * options["tune"])
        idata = adapter.sample_posterior(options | {"tune": remaining_tune}, diagonal)
        seconds = time.perf_counter() - start_time
        idata.posterior.attrs.update(sampling_time=seconds, tuning_steps=options["tune"])
        return idata

    def _restore_model_logp(self, statistics: xr.Dataset) -> xr.Dataset:
        """Subtract the log Jacobian: `evidence` and `check_match` need the model's own logp."""
        logp = statistics["logp"] - self._reparameterization.compute_log_jacobian(
            statistics[UNCONSTRAINED_DRAW].values
        )
        return statistics.assign(logp=logp).drop_dims(statistics[UNCONSTRAINED_DRAW].dims[-1])

    def _add_deterministics(self, posterior: xr.Dataset) -> xr.Dataset:
        with np.errstate(all="ignore"):  # after Ctrl-C, chains are padded with NaN
            computed = pm.compute_deterministics(
                posterior, model=self.model, progressbar=False, compile_kwargs={"mode": PYTHON}
            )
        return posterior.assign(computed.data_vars)

    def sample_posterior(self, options: Options, settings: Options) -> xr.DataTree:
        import nutpie

        start_time = time.perf_counter()
        is_nonlinear = bool(self._reparameterization.marginal_weights.size)
        if is_nonlinear:
            settings = settings | {"store_unconstrained": True}
        idata = nutpie.sample(
            self.compiled,
            **{name: options[name] for name in ("draws", "tune", "chains", "target_accept")},
            **{"save_warmup": not options.get("discard_tuned_samples", True)} | settings,
            seed=options["random_seed"],
            progress_bar=_is_progress_enabled(options),
        )
        if is_nonlinear and UNCONSTRAINED_DRAW in (statistics := get_group(idata, "sample_stats")):
            idata["sample_stats"] = self._restore_model_logp(statistics)
        if self._lacks_deterministics:
            idata["posterior"] = self._add_deterministics(get_group(idata, "posterior"))
        _add_data_groups(idata, self.model)
        seconds = time.perf_counter() - start_time
        idata.posterior.attrs.update(sampling_time=seconds, tuning_steps=options["tune"])
        return idata


def _run_self_test() -> None:
    """Sample a small model end to end, and raise ValueError if the trace is incorrect."""
    with pytensor.config.change_flags(floatX="float64"):
        with pm.Model(coords={"side": ["left", "right"]}, model=None) as model:
            pm.Deterministic("twice", 2 * pm.Flat("x", dims="side"), dims="side")
            pm.Potential("density", -(model["x"] ** 2).sum())
        marginal_weights = np.full((1 + binding.KNOTS, 2), 0.1)
        marginal_weights[0] = 1
        reparameterization = Reparameterization(
            np.ones(2), np.array([[1.0, 0], [0.5, 2]]), marginal_weights
        )
        adapter = NutpieAdapter(
            Density(model, {}, is_builtin_model=True), reparameterization, lambda _: np.ones(2)
        )
    options = dict(draws=3, tune=10, chains=1, target_accept=0.8, random_seed=0, progressbar=False)
    settings = get_nutpie_settings({"nuts_sampler": "nutpie", "nuts": {}})
    idata = adapter.sample_posterior(options, settings | {"cores": 1})
    posterior = get_group(idata, "posterior")
    x = posterior["x"].sel(side=["left", "right"]).values
    logp = get_group(idata, "sample_stats")["logp"].values
    has_right_values = np.allclose(posterior["twice"].values, 2 * x)
    has_right_density = np.allclose(logp, -np.sum(x**2, axis=-1))
    if x.shape != (1, 3, 2) or not has_right_values or not has_right_density:
        raise ValueError("the self-test produced an incorrect trace")


@functools.cache
def check_nutpie_compatibility() -> str | None:
    """Return why the installed nutpie cannot sample a `NutpieAdapter`, or None if it can.

    The adapter instantiates a private class of nutpie, which any release may change. Only an
    end-to-end test detects that, and it must run before the user's model is sampled.
    """
    try:
        _run_self_test()
    except KeyboardInterrupt, SystemExit:
        raise
    except BaseException as error:  # a panic in nutpie's Rust is not an Exception
        first_line = str(error).partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return None


def supports_options(options: Options) -> bool:
    if options["nuts_sampler"] != "nutpie" or options.keys() - SUPPORTED_OPTIONS:
        return False
    return (
        not options["nuts"].keys() & COMPILER_OPTIONS
        and options["nuts"].get("adaptation") != "flow"
    )


def allows_reparameterization(options: Options) -> bool:
    """Return False if the user configured nutpie's warm-up, or requested the warm-up draws."""
    keeps_warm_up = not options.get("discard_tuned_samples", True)
    return not options["nuts"] and not keeps_warm_up
