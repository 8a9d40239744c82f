"""The contours of the corner plot."""

import numpy as np
from matplotlib.figure import Figure as Canvas

from pymc_spleaf.reporting import corner


def test_corner_contours_enclose_expected_fractions():
    x, noise = np.random.default_rng(0).normal(0, 0.11, (2, 20_000))
    points = np.c_[0.45 + x, 0.55 + 0.5 * x + 0.8 * noise]
    ax = Canvas().subplots()
    corner._draw_pair(ax, 2, 3, *points.T)
    is_inside = [
        patch.get_path().contains_points(points + np.array([2, 3])) for patch in ax.patches
    ]
    np.testing.assert_allclose(np.mean(is_inside, axis=1), [0.95, 0.68], atol=0.03)
