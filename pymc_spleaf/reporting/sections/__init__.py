"""The report's sections, in the order of the page.

Each module has a function `build_section(context)`, which returns its `Section`, or None if it does
not apply. The navigation, the figures, table.tex and the other output files derive from SECTIONS.
"""

from pymc_spleaf.reporting.sections import (
    companion,
    comparison,
    correlations,
    diagnostics,
    evidence,
    folds,
    headline,
    indicators,
    instruments,
    limits,
    noise,
    outliers,
    periodograms,
    planets,
    priors,
    record,
    time_series,
    transit_times,
    transits,
)

SECTIONS = (
    headline,
    planets,
    companion,
    evidence,
    comparison,
    transits,
    transit_times,
    folds,
    time_series,
    periodograms,
    correlations,
    indicators,
    outliers,
    limits,
    instruments,
    noise,
    diagnostics,
    priors,
    record,
)
