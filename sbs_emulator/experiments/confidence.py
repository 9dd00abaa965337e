"""Means of independent samples, with 95% confidence intervals."""

from dataclasses import dataclass

from scipy import special

from sbs_agent.arrays import Floats


@dataclass(frozen=True)
class SampleMean:
    """The interval is `mean` plus or minus `margin`."""

    mean: float
    margin: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}} ± {self.margin:{spec}}"

    def exceeds(self, other: "SampleMean") -> bool:
        """Whether this interval lies wholly above the other."""
        return self.mean - self.margin > other.mean + other.margin


def mean_of(samples: Floats) -> SampleMean:
    count = len(samples)
    margin = special.stdtrit(count - 1, 0.975) * samples.std(ddof=1) / count**0.5
    return SampleMean(float(samples.mean()), float(margin))


def reduction(ours: Floats, theirs: Floats) -> SampleMean:
    """By what fraction our mean is below theirs, from paired samples. The margin is the delta method's."""
    saved = theirs - ours
    scale = abs(theirs.mean())
    residual = saved - theirs * saved.mean() / theirs.mean()
    return SampleMean(float(saved.mean() / scale), float(mean_of(residual).margin / scale))
