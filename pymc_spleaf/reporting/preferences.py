"""Text that describes the comparison of a fit with its variants."""

import numpy as np
import pandas as pd

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf.reporting import formatting
from pymc_spleaf.storage.comparison import AS_FITTED

# The minimum ln B for each adverb, after Kass & Raftery (1995).
STRENGTHS = {5: "very strongly", 3: "strongly", 1: "mildly"}
STRONG_LOG_BAYES_FACTOR = 3
MIN_K_SHIFT_SIGMA = 1  # smaller changes of K, in posterior sd of the fit, are not reported


def _classify_strength(log_bayes_factor: float, error: float) -> str:
    """Return the adverb for |ln B| minus twice its integration `error`; "" if inconclusive."""
    return next(
        (
            adverb
            for threshold, adverb in STRENGTHS.items()
            if abs(log_bayes_factor) - 2 * error > threshold
        ),
        "",
    )


def _format_models(rows: pd.DataFrame) -> str:
    return formatting.format_list(
        f'"{name}" ({x:+z.1f})' for name, x in rows["delta_log_evidence"].items()
    )


def describe_comparison(table: pd.DataFrame, planets: list[str]) -> list[str]:
    """State which model is preferred, how strongly, and whether K depends on the noise model."""
    problems = table.loc[~table["reliable"], "problems"]
    sentences = [
        f'The evidence of "{name}" is not reliable. {text}' for name, text in problems.items()
    ]
    if AS_FITTED in problems:
        return sentences
    others = table[table["reliable"]].drop(index=AS_FITTED)
    log_bayes_factor = others["delta_log_evidence"]
    strength = np.array(
        list(map(_classify_strength, log_bayes_factor, others["error"], strict=True))
    )
    for adverb in STRENGTHS.values():
        if len(better := others[(strength == adverb) & (log_bayes_factor > 0)]):
            sentences.append(
                f"The evidence {adverb} prefers {_format_models(better)} to the model as fitted."
            )
    for adverb in STRENGTHS.values():
        if len(worse := others[(strength == adverb) & (log_bayes_factor < 0)]):
            sentences.append(
                f"The model as fitted is {adverb} preferred to {_format_models(worse)}."
            )
    if len(inconclusive := others[strength == ""]):
        sentences.append(
            "The data do not choose between the model as fitted and "
            f"{_format_models(inconclusive)}."
        )
    return [*sentences, *_describe_amplitude_shifts(table, planets)]


def _describe_amplitude_shifts(table: pd.DataFrame, planets: list[str]) -> list[str]:
    noise_variants = table[table.index.str.endswith(" noise") & table["reliable"]]
    sentences = []
    for name in planets if len(noise_variants) else ():
        fitted, error = table.loc[AS_FITTED, [f"{name}_K", f"{name}_K_sd"]]
        shifts = (noise_variants[f"{name}_K"] - fitted).abs()
        if error > 0 and shifts.max() > MIN_K_SHIFT_SIGMA * error:
            is_rejected = noise_variants.at[shifts.idxmax(), "delta_log_evidence"] < -max(STRENGTHS)
            sentences.append(
                f"K of {name} depends on the noise model: under {shifts.idxmax()} it moves by "
                f"{shifts.max() / error:.1f} times the fit's error."
                + (" The evidence rejects that noise model." if is_rejected else "")
            )
    if planets and len(noise_variants) and not sentences:
        sentences.append("Under each other noise model, every K stays within the fit's error.")
    return sentences


def check_preferred_alternatives(table: pd.DataFrame | None) -> list[Diagnostic]:
    """Return a warning that lists the variants strongly preferred to the fit, if any."""
    if table is None or not table.at[AS_FITTED, "reliable"]:
        return []
    better = table[
        table["reliable"]
        & (table["delta_log_evidence"] - 2 * table["error"] > STRONG_LOG_BAYES_FACTOR)
    ]
    if not len(better):
        return []
    return [
        Diagnostic(
            Code.PREFERRED_ALTERNATIVE,
            "The evidence strongly prefers another model to this one (Δ ln Z): "
            f"{_format_models(better)}.",
            {"models": list(better.index)},
        )
    ]
