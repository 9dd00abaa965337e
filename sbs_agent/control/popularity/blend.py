"""Learning which timescales predict the next interval: online non-negative least squares."""

import numpy as np

from sbs_agent.arrays import Flags, Floats

# Requests: over a thousand for each weight, and short against a change of season. Chosen on the real traces.
LESSON_HALF_LIFE = 20_000.0
MOST_LESSON = 1000.0  # The requests that one interval counts for, so that twenty always share in the weights.
PRIOR_REQUESTS = 3.0  # The prior only settles the first few intervals.
REFIT_EVERY = 4  # Lessons. Weights move slowly, and a refit costs as much as one.
NOISE_FLOOR = 0.1  # Of the mean prediction. It keeps a surprise for a cold content from ruling the fit.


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
        self._weight = self._squares = 0.0  # Sums over the lessons in `moments`, of their sizes and squares.

    def widen(self, prior: Floats) -> None:
        """Add predictors after the present ones. The lessons so far say nothing of them, so start anew."""
        self.prior = self.weights = self._whole_prior = prior
        self.moments = np.zeros((len(prior), len(prior) + 1))
        self._allowed = np.ones(len(prior), bool)

    def allow(self, predictors: Flags) -> None:
        """Give weight to these alone."""
        if (predictors != self._allowed).any():
            self._allowed = predictors
            self.prior = self._whole_prior * predictors / (self._whole_prior @ predictors)
            self.refit()

    def learn(self, shares: Floats, counts: Floats, requests: float) -> None:
        """Score the `shares`, over (timescale, content), that stood before these counts were heard."""
        predicted = self.weights @ shares
        weighted = shares / (predicted + (NOISE_FLOOR * predicted.sum() / len(predicted) + 1e-12))
        lesson = min(requests, MOST_LESSON)
        # Heavy lessons go at their own pace, or a crowd's would rule the quiet days after it.
        fade = 0.5 ** (max(lesson, self._squares / (self._weight or 1.0)) / LESSON_HALF_LIFE)
        self._weight = fade * self._weight + lesson
        self._squares = fade * self._squares + lesson**2
        self.moments *= fade
        self.moments[:, :-1] += lesson * (weighted @ shares.T)
        self.moments[:, -1] += lesson / requests * (weighted @ counts)
        self._lessons += 1
        if self._lessons % REFIT_EVERY == 0:
            self.refit()

    def refit(self) -> None:
        gram = self.moments[:, :-1]
        target = self.moments[:, -1]
        ridge = PRIOR_REQUESTS + 1e-9 * gram.trace()
        gram = gram + ridge * np.eye(len(gram))
        target = target + ridge * self.prior
        free = (self.weights > 0) & self._allowed
        for _ in range(2 * len(free)):  # Block pivoting; from the last solution it mostly ends at once.
            weights = np.linalg.solve(np.where(np.outer(free, free), gram, np.eye(len(free))), target * free)
            better = np.where(free, weights > 0, target > gram @ weights) & self._allowed
            if (better == free).all():
                break
            free = better
        self.weights = np.maximum(weights, 0.0)
