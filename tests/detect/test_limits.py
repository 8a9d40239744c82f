"""The limits never exclude a planet that another model component has absorbed."""

import numpy as np
import pytest

import pymc_spleaf as ps
from detect.test_detection_criteria import QUICK, compute_circular_rv, draw_times, make_table

OPTIONS = QUICK | dict(min_period=20, max_planets=1)


def get_limit(detection, period):
    return detection.limits().query(f"shortest <= {period} <= longest")["K"].iloc[0]


@pytest.mark.parametrize("known", [None, {"b": {"period": (307.8, 1)}}])
@pytest.mark.parametrize(("K", "hidden_K", "shift"), [(40, 3, 0), (200, 10, 40)])
def test_limit_covers_planet_absorbed_by_eccentricity(known, K, hidden_K, shift):
    t = draw_times(70, 2000)
    table = make_table(
        t, compute_circular_rv(t, 307.8, K) + compute_circular_rv(t - shift, 153.9, hidden_K)
    )
    detection = ps.detect(table, known=known, **OPTIONS)
    assert detection.planets["period"].tolist() == [pytest.approx(307.8, abs=2)]
    assert get_limit(detection, 153.9) > hidden_K
    assert get_limit(detection, 40) < 1.2


def test_limit_covers_planet_absorbed_by_annual_terms():
    t = draw_times(70, 2000)
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 365.25, 20)), **OPTIONS | {"max_planets": 0}
    )
    assert get_limit(detection, 365.25) > 20


def test_limit_covers_planet_cancelling_trend():
    t = draw_times(70, 1000)
    planet = compute_circular_rv(t - 500, 3900, 10)
    slope = np.polyval(np.polyfit(t, planet, 1), t)
    detection = ps.detect(make_table(t, planet - slope), **OPTIONS | {"max_planets": 0})
    assert get_limit(detection, 3900) > 10


def test_limit_covers_unmodelled_strong_signal():
    t = draw_times(70, 1000)
    for period in (23.0, 23.05, 23.1):  # at least one is well off any grid
        table = make_table(t, compute_circular_rv(t, period, 300))
        detection = ps.detect(table, noise=ps.terms.Error(1.0), **OPTIONS | {"max_planets": 0})
        assert get_limit(detection, period) > 299.5


def test_long_period_companion_does_not_inflate_limits():
    t = draw_times(70, 1000)
    detection = ps.detect(make_table(t, compute_circular_rv(t, 1300, 500)), noise="diag", **OPTIONS)
    assert detection.planets.empty
    assert get_limit(detection, 40) < 1.2
    assert get_limit(detection, 1300) > 500
