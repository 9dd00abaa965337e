"""Learns how much weight the tracker should give to each of its timescales.

The weights are fitted online, by non-negative least squares, to how well each timescale predicted the next
interval. One interval's update is called a *lesson*, and its size is measured in requests.
"""

import numpy as np

from sbs_agent.arrays import Flags, Floats
from sbs_agent.control import tuning


class Blend:
    """Weights w >= 0 such that requests * (w @ shares) predicts each content's count.

    Counts are close to Poisson, so each content's error is divided by its prediction. `moments` holds the
    normal equations, with the right-hand side as the last column.
    """

    def __init__(self, prior: Floats) -> None:
        self.prior = self.weights = self._whole_prior = prior
        self.moments: Floats = np.zeros((len(prior), len(prior) + 1))
        self._allowed = np.ones(len(prior), bool)
        self._lessons = 0
        # The faded sums of the sizes of the lessons in `moments`, and of the squares of those sizes.
        self._weight = self._squares = 0.0

    def allow(self, predictors: Flags) -> None:
        """Give weight only to the flagged predictors."""
        if (predictors != self._allowed).any():
            self._allowed = predictors
            self.prior = self._whole_prior * predictors / (self._whole_prior @ predictors)
            self.refit()

    def learn(self, shares: Floats, counts: Floats, requests: float) -> None:
        """Learn from how well `shares` predicted the `counts` that followed.

        `shares` is indexed by (timescale, content), and `requests` is the interval's total.
        """
        predicted = self.weights @ shares
        weighted = shares / (predicted + (tuning.NOISE_FLOOR * predicted.sum() / len(predicted) + 1e-12))
        lesson = min(requests, tuning.MEMORY / 20)  # So twenty intervals or more always shape the weights.
        # Fade by at least the typical size of past lessons. Otherwise the large lessons of a flash crowd
        # would dominate the quiet days after it.
        fade = 0.5 ** (max(lesson, self._squares / (self._weight or 1.0)) / tuning.MEMORY)
        self._weight = fade * self._weight + lesson
        self._squares = fade * self._squares + lesson**2
        self.moments *= fade
        self.moments[:, :-1] += lesson * (weighted @ shares.T)
        self.moments[:, -1] += lesson / requests * (weighted @ counts)
        self._lessons += 1
        if self._lessons % tuning.REFIT_EVERY == 0:
            self.refit()

    def refit(self) -> None:
        """Solve the normal equations for weights >= 0, with a ridge term that pulls toward the prior."""
        gram = self.moments[:, :-1]
        target = self.moments[:, -1]
        ridge = tuning.PRIOR_REQUESTS + 1e-9 * gram.trace()
        identity = np.eye(len(gram))
        gram = gram + ridge * identity
        target = target + ridge * self.prior
        free = (self.weights > 0) & self._allowed
        # This is block pivoting. It starts from the last solution, so it usually ends at once.
        for _ in range(2 * len(free)):
            weights = np.linalg.solve(np.where(free[:, None] & free, gram, identity), target * free)
            better = np.where(free, weights > 0, target > gram @ weights) & self._allowed
            if (better == free).all():
                break
            free = better
        self.weights = np.maximum(weights, 0.0)
