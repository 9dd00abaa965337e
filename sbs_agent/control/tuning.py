"""The constants that were chosen by scores on traces, each with its reason.

A constant can be halved or doubled at a cost of under 0.3 points, unless its comment gives a narrower range.
The part `constants` of `python -m benchmarks.scores` measures that. Those that guard against a failure matter
only when it happens, and the tests in `test_shocks.py` hold them.
"""

import numpy as np

# The tracker

# The half-lives of the counts, in intervals. A blend of two neighbours covers the factor of four between
# them.
HALF_LIVES = np.array([0.5, 2, 8, 32, 128, 512, 4096, 65536])
# What is learned of demand fades with this half-life, in requests. It is short against a change of season.
MEMORY = 20_000.0
# Before anything is learned, demand is taken to be steady. That belief weighs as much as so many requests.
PRIOR_REQUESTS = 3.0
# This share of the mean forecast is added to each error's divisor, so that one request for a cold content
# cannot dominate what is learned.
NOISE_FLOOR = 0.1
# The timescales' weights move slowly, so they are fitted again only after so many ticks.
REFIT_EVERY = 4
# The forecast looks ahead by the time in which the least popular content on the disk gets so many requests.
AHEAD = 2.0
# An interval counts for at most SURGE times the usual requests, plus the slack. The daily rise in demand
# stays far below that. A flash crowd does not, and would leave a scar for days.
SURGE = 4.0
SURGE_SLACK = 50.0
# A cell that keeps no misses must prefetch again whatever it discards by mistake. So there, age lowers a
# forecast only if under this share of it came true. Doubling it costs 0.5 points.
DEAD = 0.125
# The fleet's counts are set aside once they are overdue by this many times the gap between the last two.
LATE = 4.0

# The window

# The share of the disk that is left to misses at the start. It is the size of S3-FIFO's small queue.
FIRST_SHARE = 0.1
# Neither the window nor the rest of the disk gets a smaller share, or it could never show its worth again.
LEAST_SHARE = 0.002
# The step in log(share) when the window's last byte earns nothing, or twice its rent. Halving it is harmless,
# and doubling it costs 0.4 points.
PACE = 0.05
# The most steps in one tick. A single hit cannot push further, however little was expected.
MOST_PUSH = 3.0
# The contents that only just got in were forecast too high, so the last byte under the tables earns this much
# less than the unit. Doubling it is harmless, and halving it costs 0.4 points.
SELECTION_BIAS = 0.3
# Ghosts are kept for this share of the window. Fewer would be noisy, and older ones say less about its end.
GHOST_REACH = 0.5

# The measured overlap

# A smaller miss comes from neighbours rounding their parts down, which one more byte here would not mend.
LEAST_MISS = 0.05
# This many observations of a band weigh as much as the tables.
TRUST_AFTER = 50.0

# Prefetching

# A prefetched byte is expected to get STAY * (n - CAUTION * sqrt(n)) hits, where n is the requests behind its
# forecast. So one request is never enough at a price of 1.
STAY = 3.0
CAUTION = 0.4
# Where misses are kept, a prefetch is credited with only this share of the misses that it seems to save. With
# full credit, prefetches and a tiny window keep each other going. Halving it is harmless, and doubling it
# costs 0.5 points.
PREFETCH_CREDIT = 0.2
# A free prefetch is planned as if it had this price, or noise would cause churn. The same share of the
# evidence always counts, since the fleet may vouch for less than one of this cell's own requests. Halving
# it costs 0.5 points, and doubling it makes a fill more sparing.
LEAST_PRICE = 0.25
# The share of the requested bytes that prefetching may lose before it is limited. Twice this is under 0.1%.
STAKE = 0.0003
# To lift that limit, a trial must win this share of the requested bytes,
HURDLE = 0.003
# and then so many hits more, so that one lucky burst cannot pass it.
PROOF = 5.0
# A trial remembers losses of up to this many times the cost of its plan.
LOSS_MEMORY = 10.0
