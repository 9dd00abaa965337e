"""The reference game, and catalogues of different contents around it."""

import msgspec
import numpy as np

from precompute.config import Content, PaperConfig, PaperGrid

STEPS = 80
REFERENCE = PaperConfig(
    content=(Content(id="reference", mean_popularity=0.4, initial_popularity=0.3),),
    classes=0,
    grid=PaperGrid(x=21, q=41, t=STEPS),
    tolerance=1e-4,
)


def catalogue(contents: int) -> PaperConfig:
    """The reference content, then others whose mean and starting popularity are within 0.1 of its own."""
    draws = np.random.default_rng(0).uniform((0.3, 0.2), (0.5, 0.4), (contents - 1, 2)).tolist()
    others = [Content(id=n, mean_popularity=mu, initial_popularity=x) for n, (mu, x) in enumerate(draws)]
    return msgspec.structs.replace(REFERENCE, content=(*REFERENCE.content, *others))
