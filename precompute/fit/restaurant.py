"""Maximum likelihood for the Pitman-Yor process, from the number of requests for each content."""

import numpy as np
from scipy import optimize
from scipy.special import gammaln

from sbs_agent.arrays import Floats

LEAST_CONTENTS = LEAST_REPEATS = 20
_LOG_THETA_BOUNDS, _NU_BOUNDS = (np.log(1e-3), np.log(1e12)), (0.0, 0.999)


class UnidentifiedError(Exception):
    """The log does not determine a value. The message says why."""


def fit_restaurant(counts: Floats) -> tuple[float, float]:
    """The theta and nu under which this partition of the requests is likeliest."""
    requests = counts.sum()
    contents = len(counts)
    if contents < LEAST_CONTENTS or requests - contents < LEAST_REPEATS:
        raise UnidentifiedError(f"they need {LEAST_CONTENTS} contents and {LEAST_REPEATS} repeated requests")
    sizes, tables = np.unique(counts, return_counts=True)
    opened = np.arange(1, contents)

    def best_theta(nu: float) -> tuple[float, float]:
        """The least negative log-likelihood at this nu, and its theta."""

        def loss(log_theta: float) -> float:
            theta = np.exp(log_theta)
            return float(gammaln(theta + requests) - gammaln(theta + 1) - np.log(theta + nu * opened).sum())

        best = optimize.minimize_scalar(loss, bounds=_LOG_THETA_BOUNDS)
        return float(best.fun - tables @ (gammaln(sizes - nu) - gammaln(1 - nu))), float(np.exp(best.x))

    nu = float(optimize.minimize_scalar(lambda nu: best_theta(nu)[0], bounds=_NU_BOUNDS).x)
    return best_theta(nu)[1], nu
