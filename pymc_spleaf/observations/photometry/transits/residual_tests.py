"""Tests the assumptions of the transit model, and extends the model where one fails.

The kernel and the outlier rejection absorb whatever the mean lacks, and the fit then converges on
wrong parameters. So each assumption gets a score test under noise that was fitted outside the
transits. An extension is kept only if it also wins a likelihood-ratio test, in which both models
have their own noise parameters.
"""

from collections.abc import Collection

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf.observations.photometry.components import PPM
from pymc_spleaf.observations.photometry.transits.box_search import (
    Ephemeris,
    suppress_visit_kernels,
)
from pymc_spleaf.observations.photometry.transits.curve import (
    Curve,
    copy_curves,
    maximize_noise_likelihood,
)
from pymc_spleaf.observations.photometry.transits.shapes import (
    DetectedTransit,
    Shape,
    add_transit_model,
)

FALSE_ALARM_PROBABILITY = 1e-3  # of each test
MAX_MASKED_FRACTION = 0.7  # of a curve: beyond it, the noise is fitted to all rows
MASK_DURATIONS = 1.3
MAX_RESIDUAL = 4  # whitened residuals are clipped here, so that one outlier fails no test
# Limb darkening changes a transit's mean depth between bands by about this fraction.
BAND_DEPTH_SD = 0.03
MAX_DILUTION = 0.95
MIN_EPOCH_SNR = 3  # a weaker transit has no measurable time of its own
MIN_EPOCH_COUNT = 3
DELAY_GRID = np.linspace(-2, 2, 121)  # in durations
# Without a kernel, the scan can align a transit with noise, so each time counts as this many.
SCAN_DEGREES_OF_FREEDOM = 3
MIN_ECLIPSE_SIGNIFICANCE = 5
type Outcome = tuple[list[DetectedTransit], list[Diagnostic]]


def _get_critical_chi2(degrees_of_freedom: int) -> float:
    from scipy.special import chdtri  # late: importing it adds warning filters

    return float(chdtri(degrees_of_freedom, FALSE_ALARM_PROBABILITY))


def _fit_noise_outside(curves: list[Curve], masks: list[np.ndarray]) -> list[Curve]:
    """Return copies of `curves` whose noise is fitted to the rows outside `masks`."""
    copies = copy_curves(curves)
    for curve, mask in zip(copies, masks, strict=True):
        curve.fit_noise(mask & (mask.mean() < MAX_MASKED_FRACTION))
    return copies


def fit_noise_out_of_transit(curves: list[Curve], transits: list[DetectedTransit]) -> list[Curve]:
    masks = [
        np.any([x.shape.get_window_mask(curve.t, MASK_DURATIONS) for x in transits], axis=0)
        for curve in curves
    ]
    return _fit_noise_outside(curves, masks)


def _whiten(curve: Curve, regressor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened regressor and residuals."""
    engine = curve.build_engine()
    return engine.whiten(regressor), engine.whiten(curve.y - curve.model)


def _accept_extension(curves: list[Curve], extended: list[Curve], parameter_count: int) -> bool:
    """Run the likelihood-ratio test. If it passes, `curves` takes the state of `extended`."""
    gain = maximize_noise_likelihood(extended) - maximize_noise_likelihood(copy_curves(curves))
    if 2 * gain < _get_critical_chi2(parameter_count):
        return False
    curves[:] = extended
    return True


def check_depths(
    curves: list[Curve], transits: list[DetectedTransit], fixed_names: Collection[str]
) -> Outcome:
    """Free the dilution of each instrument that sees shallower transits than another.

    The instruments in `fixed_names` have a user's prior on their dilution, which stays.
    """
    if len(curves) < 2:
        return transits, []
    trial = fit_noise_out_of_transit(curves, transits)
    pairs = [_whiten(curve, curve.model) for curve in trial]
    information = np.array([max(x @ x, 1e-12) for x, _ in pairs])
    scale = 1 + np.array([x @ residual for x, residual in pairs]) / information
    variance = 1 / information + (BAND_DEPTH_SD * scale) ** 2
    deepest = int(np.argmax(scale - 3 * np.sqrt(variance)))
    ratio = scale / scale[deepest]
    chi2 = (scale - scale[deepest]) ** 2 / (variance + variance[deepest])
    is_diluted = (ratio < 1) & (chi2 > _get_critical_chi2(1))
    indices = [int(k) for k in np.flatnonzero(is_diluted) if trial[k].name not in fixed_names]
    if not indices:
        return transits, []
    for index, curve in enumerate(trial):
        curve.model[:] = 0
        if index in indices:
            curve.dilution = min(1 - ratio[index] * (1 - curve.dilution), MAX_DILUTION - 0.02)
    refitted = [transit.refit(trial) for transit in transits]
    if not _accept_extension(curves, trial, len(indices)):
        return transits, []
    reference = trial[deepest].name
    return refitted, [
        Diagnostic(
            Code.DEPTH_MISMATCH,
            f"The transits in {trial[k].name} have {ratio[k]:.0%} of their depth in {reference}, "
            f"so dilution[{trial[k].name}] is fitted, and the radius ratio rests on {reference}. A "
            "depth that depends on the band can also mean a blended eclipsing binary.",
            {"instrument": trial[k].name, "reference": reference, "depth_ratio": ratio[k]},
        )
        for k in indices
    ]


class _EpochSums:
    """Sums per-row values over all curves, by the nearest transit of one planet."""

    def __init__(self, curves: list[Curve], shape: Shape) -> None:
        epochs = np.concatenate([shape.get_epochs(curve.t) for curve in curves])
        self.epochs, self._index = np.unique(epochs, return_inverse=True)

    def __call__(self, values: list[np.ndarray]) -> np.ndarray:
        return np.bincount(self._index, np.concatenate(values))


def _scan_delays(curves: list[Curve], shape: Shape, sums: _EpochSums) -> np.ndarray:
    """Return each epoch's best delay from the linear ephemeris. `model` must lack this planet."""
    engines = [curve.build_engine() for curve in curves]
    linear = shape._replace(delays=())
    grid = DELAY_GRID * min(shape.duration, shape.period / 8)

    def compute_chi2(shift: float) -> np.ndarray:
        residuals = (x.y - x.model - linear.compute_flux(x, shift) for x in curves)
        return sums([e.whiten(r) ** 2 for e, r in zip(engines, residuals, strict=True)])

    chi2 = np.array([compute_chi2(shift) for shift in grid])
    best = np.clip(chi2.argmin(axis=0), 1, len(grid) - 2)
    left, centre, right = (chi2[best + k, np.arange(len(best))] for k in (-1, 0, 1))
    vertex = (left - right) / np.maximum(2 * (left - 2 * centre + right), 1e-12)
    return grid[best] + np.clip(vertex, -1, 1) * (grid[1] - grid[0])


def _find_timed_epochs(curves: list[Curve], shape: Shape, sums: _EpochSums) -> np.ndarray | None:
    """Return a mask of the epochs with a measurable time, or None if those fit the ephemeris."""
    step = shape.duration / 50
    signal, information, score = [], [], []
    for curve in curves:
        derivative = shape.compute_flux(curve, step) - shape.compute_flux(curve, -step)
        regressor, residual = _whiten(curve, derivative)
        signal.append(curve.build_engine().whiten(shape.compute_flux(curve)) ** 2)
        information.append(regressor**2)
        score.append(regressor * np.clip(residual, -MAX_RESIDUAL, MAX_RESIDUAL))
    is_timed = sums(signal) > MIN_EPOCH_SNR**2
    if is_timed.sum() < MIN_EPOCH_COUNT:
        return None
    chi2 = np.sum(sums(score)[is_timed] ** 2 / np.maximum(sums(information)[is_timed], 1e-12))
    return is_timed if chi2 > _get_critical_chi2(int(is_timed.sum()) - 2) else None


def _fit_delays(
    curves: list[Curve], trial: list[Curve], transit: DetectedTransit, cost_per_epoch: int
) -> tuple[DetectedTransit, float] | None:
    """Test and fit the transit times under the noise of `trial`. Also return their RMS."""
    sums = _EpochSums(trial, transit.shape)
    if (is_timed := _find_timed_epochs(trial, transit.shape, sums)) is None:
        return None
    extended = copy_curves(trial)
    for _ in range(3):  # the first shape is smeared by the variations
        add_transit_model(extended, transit.shape, -1)
        delays = np.where(is_timed, _scan_delays(extended, transit.shape, sums), 0)
        pairs = tuple(zip(sums.epochs.tolist(), delays.tolist(), strict=True))
        transit = transit._replace(shape=transit.shape._replace(delays=pairs)).refit(extended)
    if not _accept_extension(curves, extended, cost_per_epoch * is_timed.sum() - 2):
        return None
    return transit, float(delays[is_timed].std())


def check_timing(curves: list[Curve], transits: list[DetectedTransit]) -> Outcome:
    """Free the transit times of each planet that does not follow a linear ephemeris."""
    transits, diagnostics = list(transits), []
    trial = fit_noise_out_of_transit(curves, transits)
    for index, transit in enumerate(transits):
        result = _fit_delays(curves, trial, transit, 1)
        # In short visits, transits that are late by their own length are in the kernel even so.
        ephemeris = Ephemeris.from_planet(transit.planet)
        if result is None and suppress_visit_kernels(white := copy_curves(trial), ephemeris):
            result = _fit_delays(curves, white, transit, SCAN_DEGREES_OF_FREEDOM)
        if result is None:
            continue
        transits[index], rms = result
        trial = fit_noise_out_of_transit(curves, transits)
        name = transit.planet.name
        message = (
            f"The transit times of {name} vary by {1440 * rms:.2g} minutes (RMS), so each is "
            f"fitted as {name}_transit_time. {name}_period and {name}_t_conj are their mean "
            "ephemeris."
        )
        diagnostics.append(
            Diagnostic(Code.TIMING_VARIATIONS, message, {"planet": name, "rms": rms})
        )
    return transits, diagnostics


def check_eclipses(curves: list[Curve], transits: list[DetectedTransit]) -> Outcome:
    """Add a secondary eclipse for each planet that shows one."""
    transits, diagnostics = list(transits), []
    for index, transit in enumerate(transits):
        templates = [(1 - x.dilution) * transit.shape.compute_eclipse(x) for x in curves]
        if not any(template.any() for template in templates):
            continue
        trial = _fit_noise_outside(curves, [template < 0 for template in templates])
        pairs = [_whiten(*pair) for pair in zip(trial, templates, strict=True)]
        information = max(sum(x @ x for x, _ in pairs), 1e-30)
        scale = sum(x @ residual for x, residual in pairs) / information
        if scale * np.sqrt(information) < MIN_ECLIPSE_SIGNIFICANCE:
            continue
        for curve, template in zip(trial, templates, strict=True):
            curve.model += scale * template
        if not _accept_extension(curves, trial, 1):
            continue
        name, depth = transit.planet.name, float(scale)
        brightness = depth / PPM / transit.shape.radius_ratio**2
        transits[index] = transit._replace(eclipse_depth=depth)
        message = (
            f"{name} has a secondary eclipse, whose depth is fitted as {name}_eclipse_depth. Its "
            f"surface brightness is about {brightness:.2g} of the star's: check that it is not a "
            "star."
        )
        diagnostics.append(
            Diagnostic(Code.SECONDARY_ECLIPSE, message, {"planet": name, "depth_ppm": depth})
        )
    return transits, diagnostics


def restore_clustered_outliers(curve: Curve, transits: list[DetectedTransit]) -> list[Diagnostic]:
    """Unmask the outliers in transit if they cluster there: they then show a misfit.

    A flare is a cluster too, but one of high rows in a single transit.
    """
    from scipy.special import bdtrc  # late, as above

    residual, kept = curve.y - curve.model, ~curve.is_outlier
    is_low = residual < np.interp(curve.t, curve.t[kept], residual[kept])
    diagnostics = []
    for transit in transits:
        inside = transit.shape.get_window_mask(curve.t, 1.1)
        clustered = curve.is_outlier & inside
        if (clustered & is_low).sum() < 2:
            continue
        count = int(clustered.sum())
        if bdtrc(count - 1, int(curve.is_outlier.sum()), inside.mean()) > FALSE_ALARM_PROBABILITY:
            continue
        curve.is_outlier &= ~inside
        name = transit.planet.name
        message = (
            f"{count} of the {inside.sum()} rows of {curve.name} in the transits of {name} lie far "
            "from the model, more than elsewhere. They are kept, but the transit model may be "
            "wrong."
        )
        values = {"planet": name, "instrument": curve.name, "count": count}
        diagnostics.append(Diagnostic(Code.TRANSIT_MISFIT, message, values))
    return diagnostics
