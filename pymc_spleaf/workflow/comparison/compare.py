"""`compare`: one table of evidence, predictive density and BIC."""

import json
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    ResultWarning,
    emit_warning,
)
from pymc_spleaf._base.executor import open_executor, submit_job
from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.runtime import count_processors, open_progress_bar
from pymc_spleaf._base.values import get_numeric_value
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.inference.optimize import get_continuous_model
from pymc_spleaf.model.settings import Settings
from pymc_spleaf.observations.rv.presets import make_blind_search_priors
from pymc_spleaf.posterior.match import check_match
from pymc_spleaf.posterior.trace import get_posterior
from pymc_spleaf.storage.comparison import AS_FITTED, COMPARISON_ATTRIBUTE
from pymc_spleaf.workflow.comparison.scores import (
    Candidate,
    Scores,
    find_velocity_variable,
    score_candidate,
)
from pymc_spleaf.workflow.comparison.variants import build_variants
from pymc_spleaf.workflow.fit_result import Fit


def _make_fit_candidate(fit: Fit) -> Candidate:
    period_range = {
        name: fit.record.config.model.get(name) for name in ("min_period", "max_period")
    }
    search_priors = make_blind_search_priors(
        fit.data, Settings.from_arguments(period_range), len(fit.record.spec.planets)
    )
    return Candidate(fit.model, fit.idata, fit.record.spec, search_priors)


def _make_variant_candidates(fit: Fit) -> dict[str, Candidate]:
    fit.record.require_trace()
    if added := fit.record.added_names:
        raise ValueError(
            f"The variants would lack {added[0]}, which was added to the model. Build them "
            "yourself, and pass them to compare in a dict."
        )
    baseline = _make_fit_candidate(fit)
    others = {
        name: Candidate(spec=x, search_priors=baseline.search_priors)
        for name, x in build_variants(fit.record.spec).items()
    }
    return {AS_FITTED: baseline} | others


def _as_candidate(name: str, source: Any) -> Candidate:
    if isinstance(source, Fit):
        source.record.require_trace()
        return _make_fit_candidate(source)
    parts = source if isinstance(source, tuple | list) else [source]
    models = [part for part in parts if isinstance(part, pm.Model)]
    if len(models) != 1 or len(parts) > 2:
        raise TypeError(
            f"{name!r} must be a fit, a pair (idata, model), or a model to sample, but is a "
            f"{type(source).__name__}."
        )
    model = get_continuous_model(models[0], "compare")
    idata = next((part for part in parts if part is not models[0]), None)
    if idata is not None:
        check_match(idata, model, get_posterior(idata))
    return Candidate(model, idata)


def _get_observed_arrays(model: pm.Model) -> list[np.ndarray]:
    """Return each observed variable's values, then the times of the velocities."""
    symbols = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if name := find_velocity_variable(model):
        node = model[name].owner
        symbols.append(node.op.unpack(node.inputs)[1])
    return [
        np.asarray(
            x.eval(mode="FAST_COMPILE") if get_numeric_value(x) is None else get_numeric_value(x)
        )
        for x in symbols
    ]


def _check_same_data(candidates: dict[str, Candidate]) -> None:
    observed = {
        name: _get_observed_arrays(candidate.model) for name, candidate in candidates.items()
    }
    (first, reference), *_ = observed.items()
    for name, arrays in observed.items():
        if not arrays:
            raise ValueError(f"{name!r} observes no data.")
        # A model without a SpleafMvNormal has no times to compare.
        counts = [len(candidates[x].model.observed_RVs) for x in (first, name)]  # type: ignore[union-attr]
        pairs = zip(reference, arrays, strict=False)
        if counts[0] != counts[1] or not all(np.array_equal(x, y) for x, y in pairs):
            raise ValueError(
                f"{name!r} and {first!r} do not have the same data in the same order, so they "
                "cannot be compared."
            )


def _build_row(scores: Scores, reference: Scores) -> dict[str, Any]:
    has_elpd = scores.elpd.size and scores.elpd.shape == reference.elpd.shape
    elpd_differences = scores.elpd - reference.elpd if has_elpd else np.array([np.nan])
    error = (
        0.0 if scores is reference else np.hypot(scores.evidence.error, reference.evidence.error)
    )
    return {
        "delta_log_evidence": scores.evidence.log_evidence - reference.evidence.log_evidence,
        "error": error,
        "delta_elpd": elpd_differences.sum(),
        "elpd_error": np.sqrt(elpd_differences.size * elpd_differences.var()),
        "delta_bic": scores.bic - reference.bic,
        **{
            f"{name}_{key}": value
            for name, pair in scores.amplitudes.items()
            for key, value in zip(("K", "K_sd"), pair, strict=True)
        },
    }


def _build_table(scores: dict[str, Scores]) -> pd.DataFrame:
    all_scores = list(scores.values())
    table = pd.DataFrame(
        [_build_row(x, all_scores[0]) for x in all_scores], pd.Index(scores, name="model")
    )
    return table.assign(
        log_evidence=[x.evidence.log_evidence for x in all_scores],
        elpd=[x.elpd.sum() if x.elpd.size else np.nan for x in all_scores],
        doubtful_nights=[x.unreliable_night_count for x in all_scores],
        bic=[x.bic for x in all_scores],
        reliable=[x.evidence.reliable for x in all_scores],
        problems=[" ".join(x.evidence.problems) for x in all_scores],
    )


def _score_candidates(
    candidates: dict[str, Candidate],
    options: dict[str, Any],
    executor: Executor | None,
    progressbar: bool,
) -> dict[str, Scores]:
    night = next(
        (candidate.spec.data.night for candidate in candidates.values() if candidate.spec), None
    )
    pending = {
        name: submit_job(executor, partial(score_candidate, candidate, night, options))
        for name, candidate in candidates.items()
    }
    scores, label = {}, f"Comparing {len(candidates)} models"
    with open_progress_bar(progressbar, label) as show_progress:
        for name, get_scores in pending.items():
            try:
                scores[name] = get_scores()
            except (ValueError, RuntimeError) as error:  # keep the scores of the other models
                scores[name] = Scores.from_error(error)
            show_progress(label, len(scores) / len(candidates))
    return scores


def compare(
    models: Fit | Mapping[str, Any],
    *,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Compare models of the same data by evidence, cross-validation and BIC.

    Warns of each model whose evidence is not reliable. See docs/comparing.md.

    Parameters
    ----------
    models : Fit or mapping
        A fit, whose standard variants are then sampled: each planet circular or eccentric, each
        planet removed, other trends and simpler noise. The table is stored in its trace, for its
        report. Or a mapping from names to fits, pairs ``(idata, model)``, or models to sample.
    cores : int, optional
        The number of models processed concurrently. By default one per processor.
    random_seed : int or numpy.random.Generator, optional
        By default the fit's seed, or a random one.
    progressbar : bool, default True
        Whether to show progress.
    **options
        Passed to `sample` for the models that have no trace.

    Returns
    -------
    pandas.DataFrame
        One row per model, with its differences from the first model and each planet's K.

    Raises
    ------
    TypeError
        If `models` or one of its values has an unsupported type.
    ValueError
        If the models observe different data, or a fit has no trace, or a single fit has variables
        that were added to its model.

    Examples
    --------
    >>> t = np.arange(20.0)
    >>> rv = 5 + np.random.default_rng(0).normal(size=20)
    >>> def build_model(offset_sigma):
    ...     with pm.Model() as model:
    ...         offset = pm.Normal("offset", 0, offset_sigma)
    ...         ps.SpleafMvNormal("rv", offset, t=t, noise=ps.terms.Error(1.0), observed=rv)
    ...     return model
    >>> models = {"narrow": build_model(0.1), "wide": build_model(10)}
    >>> table = ps.compare(models, cores=1, random_seed=1, progressbar=False)
    >>> table["log_evidence"].idxmax()
    'wide'
    """
    if isinstance(models, Fit):
        candidates = _make_variant_candidates(models)
        if random_seed is None:
            random_seed = int(get_group(models.idata, "posterior").attrs["random_seed"])
    elif isinstance(models, Mapping) and models:
        candidates = {str(name): _as_candidate(name, source) for name, source in models.items()}
        _check_same_data(candidates)
    else:
        raise TypeError("compare takes a fit, or a dict of fits or models by name.")
    validated_options = sampler_options.resolve_options(
        options | {"cores": cores, "random_seed": random_seed}
    )
    cores = validated_options.get("cores") or count_processors()
    worker_count = min(cores, len(candidates))
    with open_executor(worker_count) as executor:
        options |= {"random_seed": validated_options["random_seed"], "progressbar": False}
        options["cores"] = cores if executor is None else cores // worker_count
        table = _build_table(_score_candidates(candidates, options, executor, progressbar))
    if isinstance(models, Fit):
        models.idata.posterior.attrs[COMPARISON_ATTRIBUTE] = json.dumps(
            table.reset_index().to_dict("list")
        )
    for name, problems in table.loc[~table["reliable"], "problems"].items():
        text = f"The evidence of {name!r} is NOT reliable. {problems}"
        emit_warning(Diagnostic(Code.UNRELIABLE_EVIDENCE, text), 2, ResultWarning)
    return table
