"""NUTS with the same initialisation on every sampler, keeping the finished draws on Ctrl-C."""

import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from types import FrameType
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.interrupts import defer_interrupts, propagate_interrupts
from pymc_spleaf._base.values import Tensor
from pymc_spleaf._native.binding import MAX_AXES
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME
from pymc_spleaf.inference import nutpie_adapter
from pymc_spleaf.inference.density import (
    Density,
    compute_initial_point,
    estimate_parameter_scales,
    get_density,
    warn_compilation_required,
)
from pymc_spleaf.inference.initial_points import diagnose_initialization_failure, resolve_initvals
from pymc_spleaf.inference.optimize import (
    compute_whitening_matrix,
    maximize_conditional_logp,
    maximize_logp,
)
from pymc_spleaf.inference.options import Options, get_nutpie_settings, to_pymc_arguments
from pymc_spleaf.inference.rescaling import rescale_model
from pymc_spleaf.ops._assembly import Untraceable


class InitStrategy(Enum):
    """How the chains are initialised. Jitter is uniform, in the unconstrained coordinates."""

    JITTER = auto()  # within 1 of the initial values
    OPTIMIZE_UNINITIALIZED = auto()  # within 1 of the maximum over variables with no initial value
    SCALED_JITTER = auto()  # within the local posterior scale of the initial values
    OPTIMIZE_SCALED_JITTER = auto()  # within the local posterior scale of the nearest maximum
    REPARAMETERIZE = auto()  # as SCALED_JITTER; most of the warm-up then fits a Reparameterization

    @property
    def runs_optimizer(self) -> bool:
        return self in (InitStrategy.OPTIMIZE_UNINITIALIZED, InitStrategy.OPTIMIZE_SCALED_JITTER)

    @property
    def scales_jitter(self) -> bool:
        return self not in (InitStrategy.JITTER, InitStrategy.OPTIMIZE_UNINITIALIZED)


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C, after some draws were finished."""

    def __init__(self, idata: xr.DataTree) -> None:
        super().__init__()
        self.idata = idata


def _merge_paired_initvals(model: pm.Model, initvals: dict[str, Any]) -> dict[str, Any]:
    """Move the initial `jitter` and `calibration` into the variable that holds both."""
    paired, remaining = np.array(initvals[PAIRED_NOISE_NAME]), dict(initvals)
    count = len(model.coords[model.named_vars_to_dims["jitter"][0]])
    for name, part in (("jitter", slice(count)), ("calibration", slice(count, None))):
        paired[part] = remaining.pop(name, paired[part])
    return remaining | {PAIRED_NOISE_NAME: paired}


def _can_use_adapter(options: Options) -> bool:
    """Return whether `NutpieAdapter` applies. Warn if only the nutpie version prevents it."""
    if not nutpie_adapter.supports_options(options):
        return False
    if incompatibility := nutpie_adapter.check_nutpie_compatibility():
        emit_warning(
            Diagnostic(
                Code.COMPILATION_REQUIRED,
                f"This version of nutpie cannot sample the model uncompiled ({incompatibility}). "
                "It goes through pm.sample instead, which takes longer to start.",
                {"reason": str(incompatibility)},
            ),
            stacklevel=4,
        )
    return incompatibility is None


@contextmanager
def _explain_initialization_errors(model: pm.Model, initvals: dict[str, Any]) -> Iterator[None]:
    """Name the variables that prevent initialisation: nutpie names none, and PyMC lists all."""
    try:
        yield
    except RuntimeError as error:
        is_initialization_error = re.search(
            "initial(ization| evaluation)", str(error), re.IGNORECASE
        )
        if is_initialization_error and (reason := diagnose_initialization_failure(model, initvals)):
            raise ValueError(reason) from None
        raise


def _try_get_density(model: pm.Model, initvals: dict[str, Any], is_needed: bool) -> Density | None:
    try:
        return get_density(model, initvals)
    except Untraceable as reason:
        if is_needed:
            warn_compilation_required(reason)
        return None


def _find_uninitialized_rvs(model: pm.Model, initvals: dict[str, Any]) -> list[Tensor]:
    uninitialized = [rv for rv in model.free_RVs if model.rvs_to_initial_values.get(rv) is None]
    return [rv for rv in uninitialized if rv.name not in initvals]


def _find_initial_centre(
    density: Density, initvals: dict[str, Any], init_strategy: InitStrategy
) -> np.ndarray:
    if not init_strategy.runs_optimizer:
        return density.start
    if init_strategy is InitStrategy.OPTIMIZE_SCALED_JITTER:
        return maximize_logp(density.posterior, density.start).x
    free_mask = density.get_coordinate_mask(_find_uninitialized_rvs(density.model, initvals))
    result = maximize_conditional_logp(free_mask, density.posterior, density.start)
    # In a user's model, an optimisation that did not converge may have entered a funnel.
    return result.x if result.converged else density.start


def _sample_with_adapter(
    density: Density, centre: np.ndarray, options: Options, init_strategy: InitStrategy
) -> xr.DataTree:
    jitter_scale: Any = 1.0
    axes = None
    # At any other initial point, the curvature does not describe the posterior.
    if init_strategy.scales_jitter or centre is not density.start:
        scales = estimate_parameter_scales(density.posterior, centre)
        jitter_scale = scales if init_strategy.scales_jitter else jitter_scale
        if len(centre) <= MAX_AXES and not options["nuts"]:  # whose settings may name coordinates
            axes = compute_whitening_matrix(density.posterior, centre, scales)
    settings = get_nutpie_settings(options) | {"cores": to_pymc_arguments(options)["cores"]}
    adapter = nutpie_adapter.NutpieAdapter.from_centre(density, centre, jitter_scale, axes)
    if init_strategy is InitStrategy.REPARAMETERIZE and axes is not None:
        return adapter.sample_reparameterized(options, settings)
    return adapter.sample_posterior(options, settings)


def can_reparameterize(density: Density | None, options: Options) -> bool:
    """Return whether REPARAMETERIZE applies. `density` is the result of `get_adapter_density`."""
    if (
        density is None
        or len(density.start) > MAX_AXES
        or not nutpie_adapter.allows_reparameterization(options)
    ):
        return False
    with defer_interrupts():  # nutpie would suppress KeyboardInterrupt during the self-test
        return nutpie_adapter.check_nutpie_compatibility() is None


def _run_sampler(
    model: pm.Model,
    initvals: dict[str, Any],
    options: Options,
    arguments: Options,
    init_strategy: InitStrategy,
    density: Density | None,
) -> xr.DataTree:
    use_adapter = _can_use_adapter(options)
    if init_strategy is InitStrategy.OPTIMIZE_UNINITIALIZED and not _find_uninitialized_rvs(
        model, initvals
    ):
        init_strategy = InitStrategy.JITTER
    if density is None and (use_adapter or init_strategy.runs_optimizer):
        density = _try_get_density(model, initvals, use_adapter)
    if density is not None and use_adapter and not density.is_compiled:
        return _sample_with_adapter(
            density, _find_initial_centre(density, initvals, init_strategy), options, init_strategy
        )
    compute_initial_point(model, initvals)  # validates the shapes of `initvals`
    if density is not None:
        initvals = density.compute_free_values(
            _find_initial_centre(density, initvals, init_strategy)
        )
    if not init_strategy.scales_jitter or "step" in options:
        return _sample_with_pymc(model, initvals, arguments)
    idata = _sample_with_pymc(rescale_model(model, initvals), initvals, arguments)
    # A copy of a model has its variables in another order.
    posterior = get_group(idata, "posterior")
    names = [name for name in model.named_vars if name in posterior]
    idata["posterior"] = posterior[list(dict.fromkeys([*names, *posterior]))]
    return idata


def _sample_with_pymc(model: pm.Model, initvals: dict[str, Any], arguments: Options) -> xr.DataTree:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        # From trajectories that NUTS rejects; after tuning they are counted as divergences.
        warnings.filterwarnings("ignore", ".* encountered in dot", RuntimeWarning)
        return pm.sample(model=model, initvals=initvals, **arguments)


def select_finished_draws(idata: xr.DataTree) -> xr.DataTree | None:
    """Return the largest equal-length block of draws: nutpie pads unfinished chains with NaN."""
    statistics = get_group(idata, "sample_stats")
    density = next((statistics[name] for name in ("lp", "logp") if name in statistics), None)
    if not get_group(idata, "posterior").sizes.get("draw"):
        return None
    if density is None or density.ndim != 2:  # other step methods do not pad
        return idata
    lengths = density.notnull().sum("draw").values
    length = max(lengths, key=lambda length: length * np.sum(lengths >= length))
    if not length:
        return None
    if (lengths == density.sizes["draw"]).all():
        return idata
    for name in list(idata.children):
        selection = {"chain": np.flatnonzero(lengths >= length)}
        selection |= {} if name.startswith("warmup") else {"draw": np.arange(length)}
        if "chain" in (group := get_group(idata, name)).dims:
            idata[name] = group.isel(selection)
    return idata


def _merge_initvals(model: pm.Model, initvals: dict[str, Any], options: Options) -> dict[str, Any]:
    user_initvals = options.get("initvals", {})
    initvals = initvals | {str(getattr(key, "name", key)): x for key, x in user_initvals.items()}
    if PAIRED_NOISE_NAME in initvals and "jitter" in model.named_vars_to_dims:
        initvals = _merge_paired_initvals(model, initvals)
    return resolve_initvals(model, initvals)


def get_adapter_density(
    model: pm.Model, initvals: dict[str, Any], options: Options, is_builtin_model: bool
) -> Density | None:
    """Return the density that `sample_posterior` would use, or None if it must build its own."""
    if not nutpie_adapter.supports_options(options) or "initvals" in options:
        return None
    try:
        return get_density(
            model, _merge_initvals(model, initvals, options), is_builtin_model=is_builtin_model
        )
    except Untraceable:
        return None


def sample_posterior(
    model: pm.Model,
    initvals: dict[str, Any],
    options: Options,
    init_strategy: InitStrategy = InitStrategy.JITTER,
    density: Density | None = None,
) -> xr.DataTree:
    """Run NUTS. Ctrl-C raises `SamplingInterrupted`, or KeyboardInterrupt if there are no draws.

    `density` is the model's density with these `initvals`, if the caller has already built it.
    """
    arguments = to_pymc_arguments(options)
    arguments.pop("initvals", None)
    initvals = _merge_initvals(model, initvals, options)
    idata, is_drawing = None, False

    def handle_draw(**state: Any) -> None:
        nonlocal is_drawing
        is_drawing = True
        if interrupt_event.is_set():  # PyMC would continue with the next chain
            raise KeyboardInterrupt
        if "callback" in options:
            options["callback"](**state)

    def is_sampling(frame: FrameType | None) -> bool:
        modules = (caller.f_globals.get("__name__") for caller, _ in traceback.walk_stack(frame))
        return is_drawing or "nutpie.sample" in modules

    if options["nuts_sampler"] == "pymc":
        arguments["callback"] = handle_draw
    if nutpie_adapter.supports_options(options):
        with defer_interrupts():  # nutpie would suppress KeyboardInterrupt during the self-test
            nutpie_adapter.check_nutpie_compatibility()
    with (
        suppress(KeyboardInterrupt),
        propagate_interrupts(is_sampling) as interrupt_event,
        _explain_initialization_errors(model, initvals),
    ):
        idata = _run_sampler(model, initvals, options, arguments, init_strategy, density)
    if idata is None or (idata := select_finished_draws(idata)) is None:
        raise KeyboardInterrupt
    if interrupt_event.is_set():
        raise SamplingInterrupted(idata)
    return idata
