"""Learning which memories predict the next interval: online non-negative least squares."""

import numpy as np

from sbs_agent.arrays import Floats

LESSON_HALF_LIFE = 20_000.0  # Requests.
PRIOR_REQUESTS = 3.0
REFIT_EVERY = 4
NOISE_FLOOR = 0.1


class Blend:
    """Weights w >= 0 such that requests * (w @ shares) predicts each content's count.

    Counts are close to Poisson, so each content's error is divided by its prediction. `moments` holds the
    normal equations, with the right-hand side as the last column.
    """

    def __init__(self, prior: Floats) -> None:
        self._prior = prior
        self.weights = prior
        self.moments: Floats = np.zeros((len(prior), len(prior) + 1))
        self._lessons = 0

    def learn(self, shares: Floats, counts: Floats, requests: float) -> None:
        """Score the `shares`, over (memory, content), that stood before these counts were heard."""
        predicted = self.weights @ shares
        weighted = shares / (predicted + (NOISE_FLOOR * predicted.sum() / len(predicted) + 1e-12))
        self.moments *= 0.5 ** min(requests / LESSON_HALF_LIFE, 0.05)
        self.moments[:, :-1] += requests * (weighted @ shares.T)
        self.moments[:, -1] += weighted @ counts
        self._lessons += 1
        if self._lessons % REFIT_EVERY == 0:
            self.refit()

    def refit(self) -> None:
        gram, target = self.moments[:, :-1], self.moments[:, -1]
        ridge = PRIOR_REQUESTS + 1e-9 * gram.trace()
        gram, target = gram + ridge * np.eye(len(gram)), target + ridge * self._prior
        free = self.weights > 0
        for _ in range(2 * len(free)):  # Block pivoting; from the last solution it mostly ends at once.
            weights = np.linalg.solve(np.where(np.outer(free, free), gram, np.eye(len(free))), target * free)
            better = np.where(free, weights > 0, target > gram @ weights)
            if (better == free).all():
                break
            free = better
        self.weights = np.maximum(weights, 0.0)
