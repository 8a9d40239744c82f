"""The package's L-BFGS-B driver."""

from collections.abc import Callable

import numpy as np


def minimize_loss(
    loss_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    *,
    max_iterations: int,
    history_size: int,
    gradient_tolerance: float,
) -> tuple[np.ndarray, float]:
    """Minimize from the origin of `size` whitened coordinates. Return the point and its loss.

    Outside its support the loss must be large but finite: the line search backtracks from a finite
    value, and aborts at an infinite one.
    """
    from scipy.optimize import minimize  # late: importing it adds warning filters

    options = {"maxiter": max_iterations, "maxcor": history_size, "gtol": gradient_tolerance}
    result = minimize(
        loss_and_gradient,
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        options=options | {"ftol": 1e-12},
    )
    return result.x, float(result.fun)
