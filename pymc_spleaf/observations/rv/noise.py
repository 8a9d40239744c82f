"""A spec's noise, as a term of the current model's variables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_spleaf import terms
from pymc_spleaf._base.values import TWO_PI, Tensor
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME, TotalRatioTransform
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import (
    Component,
    CustomNoise,
    DampedCosine,
    Growth,
    InstrumentNoise,
    RedNoise,
    Rotation,
)
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables, add_dimension

MODULATED_KERNELS = ("rotation", "drift")  # the kernels that follow the cycle


def _expand_to_rows(sigma: Tensor, members: list[str], member_of_row: np.ndarray) -> Tensor:
    """Each row's sigma, which is 0 if its instrument or group has none."""
    index = pd.Index(members).get_indexer(pd.Index(member_of_row))
    has_sigma = index >= 0
    # A scalar is the engine's faster case.
    sigma = sigma[0] if len(members) == 1 else sigma[np.maximum(index, 0)]
    return sigma if has_sigma.all() else sigma * has_sigma.astype(np.float64)


def _declare_paired_sigmas(noise: InstrumentNoise, variables: Variables) -> dict[str, Tensor]:
    """The jitters and the calibrations, as two parts of one variable."""
    jitters = noise.get_parameters("jitter")
    calibrations = noise.get_parameters("calibration")
    members = [parameter.member for parameter in jitters]
    partners = np.array([members.index(parameter.member) for parameter in calibrations])
    transform = TotalRatioTransform(partners, len(jitters))
    both = variables.declare_vector(
        PAIRED_NOISE_NAME, jitters + calibrations, default_transform=transform
    )
    return {"jitter": both[: len(jitters)], "calibration": both[len(jitters) :]}


def _declare_instrument_noise(
    noise: InstrumentNoise, data: RVData, variables: Variables
) -> terms.Term:
    parts = (
        _declare_paired_sigmas(noise, variables)
        if noise.paired and noise.get_parameters("calibration")
        else {}
    )
    sigmas = {}
    for name in ("jitter", "calibration"):
        if not (selected := noise.get_parameters(name)):
            continue
        members = [str(parameter.member) for parameter in selected]
        has_all = members == list(data.instruments)
        dim = add_dimension("instrument" if has_all else f"{name}_instrument", selected)
        if parts:
            sigma = pm.Deterministic(name, parts[name], dims=dim)
        else:
            sigma = variables.declare_vector(name, selected, dims=dim)
        sigmas[name] = _expand_to_rows(
            sigma, members, data.jitter_group if name == "jitter" else data.instrument
        )

    if noise.night_variance is not None:
        # The floor keeps the root differentiable in rows where both are 0.
        known = np.maximum(noise.night_variance, 1e-100)
        sigmas["calibration"] = pt.sqrt(sigmas.get("calibration", 0.0) ** 2 + known)
    term: terms.Term = terms.Error(np.sqrt(noise.variance))
    if "jitter" in sigmas:
        term += terms.Jitter(sigmas["jitter"], name="jitter")
    if "calibration" in sigmas:
        term += terms.Calibration(sigmas["calibration"], groups=data.night, name="calibration")
    return term


def build_rotation_kernel(
    sigmas: Sequence[Tensor], period: Tensor, coherence: Tensor
) -> terms.Term:
    """Oscillators at the period and at its harmonics, which all last `coherence` periods."""
    # An oscillator rings more slowly than its undamped period says. This makes up for that.
    damping = (TWO_PI * coherence) ** -2
    first, *others = (
        terms.SHO(
            sigma=sigma, period=period / pt.sqrt(harmonic**2 + damping), tau=coherence * period
        )
        for harmonic, sigma in enumerate(sigmas, start=1)
    )
    return sum(others, first)


def _declare_kernel(component: Component, variables: Variables) -> terms.Term:
    value = {
        parameter.name: variables.declare_scalar(parameter) for parameter in component.parameters
    }
    name = component.name
    if isinstance(component, DampedCosine):
        return terms.Quasiperiodic(sigma=value[name], period=component.period, tau=component.tau)
    if isinstance(component, RedNoise):
        return terms.Exponential(sigma=value[f"{name}_sigma"], tau=value[f"{name}_time"])
    ratios = 1.0, value["second_harmonic"], value["third_harmonic"]
    sigmas = [ratio * value["rotation_sigma"] for ratio in ratios]
    return build_rotation_kernel(sigmas, value["rotation_period"], value["coherence"])


def _build_custom_noise(noise: CustomNoise, data: RVData) -> terms.Term:
    term = noise.source if isinstance(noise.source, terms.Term) else noise.source(data)
    if not isinstance(term, terms.Term):
        raise TypeError(f"The noise function must return a term, not {type(term).__name__}.")
    return term


def declare_noise(spec: ModelSpec, variables: Variables) -> terms.Term:
    if selected := spec.get_components(CustomNoise):
        return _build_custom_noise(selected[0], spec.data)
    (instruments,) = spec.get_components(InstrumentNoise)
    noise = _declare_instrument_noise(instruments, spec.data, variables)
    kernels = {
        component.name: _declare_kernel(component, variables)
        for component in spec.components
        if isinstance(component, DampedCosine | RedNoise | Rotation)
    }
    for growth in spec.get_components(Growth):
        loading = pt.exp(variables.declare_scalar(growth.parameters[0]) * growth.activity)
        for name, kernel in kernels.items():
            if name in MODULATED_KERNELS and isinstance(kernel, terms.Kernel):
                kernels[name] = terms.MultiSeries(kernel, alpha=loading)
    return sum((kernel.named(name) for name, kernel in kernels.items()), noise)
