"""`Star`: the stellar model as a component of a custom PyMC model."""

from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.runtime import count_processors
from pymc_spleaf.io.request import SourceLike
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import Offsets
from pymc_spleaf.model.overrides import apply_user_priors, check_user_priors
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.user_priors import as_priors
from pymc_spleaf.model.variables import Variables
from pymc_spleaf.observations.rv.mean import declare_linear
from pymc_spleaf.observations.rv.noise import declare_noise
from pymc_spleaf.observations.rv.stellar import make_offsets_and_trends
from pymc_spleaf.workflow.detect import detect
from pymc_spleaf.workflow.detection_result import Detection


def _replace_companion_with_trend(spec: ModelSpec) -> ModelSpec:
    """Add a quadratic trend, since a custom model may not include the companion."""
    components = (*make_offsets_and_trends(spec.data, 2), *spec.drop_components(Offsets).components)
    note = "The trend and the curvature model a companion whose period exceeds the baseline."
    return replace(spec, components=components, notes=(*spec.notes, note))


class Star:
    """Declare the stellar model of `detect` in the current PyMC model, parameterised for NUTS.

    The model is conditioned on the detection: outliers have inflated errors, and the regressors'
    priors have the scales inferred jointly with the detected planets.

    Parameters
    ----------
    source : Detection, RVData, path-like or DataFrame
        The result of `detect`, or a loaded fit's `detection`; or data, on which `detect` is run.
    **options
        Arguments of `detect`. Only `priors` is also accepted with a `Detection`.

    Attributes
    ----------
    noise : Term
        The errors, jitter, calibration, and the kernels "rotation", "fast" and "drift".
    mean : tensor, shape (n,)
        The sum of the offsets, the trend and the regressors, such as the indicators.
    initvals : dict
        Initial values for ``pm.sample(initvals=...)``.
    notes : tuple of str
        Descriptions of the modelling choices.

    Raises
    ------
    TypeError
        If there is no model context, or `options` other than `priors` accompany a `Detection`.
    ValueError
        If the detection did not use ``noise="stellar"``.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    >>> rv = 8 * np.sin(2 * np.pi * t / 11) + np.random.default_rng(1).normal(size=40)
    >>> table = pd.DataFrame({"time": 58000 + t, "rv": rv, "rv_err": 1.0})
    >>> detection = ps.detect(table, min_period=5, effort=0.01, random_seed=1, progressbar=False)
    >>> with pm.Model() as model:
    ...     star = ps.Star(detection)
    >>> "offset" in model.named_vars
    True
    """

    def __init__(self, source: Detection | RVData | SourceLike, **options: Any) -> None:
        pm.modelcontext(None)
        if isinstance(source, Detection) and (unused := sorted(options.keys() - {"priors"})):
            raise TypeError(f"{unused[0]} is for detect, which has already been run.")
        detection = source if isinstance(source, Detection) else detect(source, **options)
        if detection.noise != STELLAR:
            raise ValueError('Star needs a run of detect with noise="stellar".')
        spec = detection.build_spec(options.get("cores") or count_processors())
        if detection.companion is not None and detection.companion.name:
            spec = _replace_companion_with_trend(spec)
        if detection is source:
            user_priors = as_priors(options.get("priors") or {})
            check_user_priors(spec, user_priors)
            spec = apply_user_priors(spec, user_priors)
        variables = Variables(spec)
        self.mean = declare_linear(spec, variables)
        self.noise = declare_noise(spec, variables)
        self.initvals = variables.initvals
        self.notes = spec.notes

    def __repr__(self) -> str:
        return f"Star({self.noise!r})"
