"""The model of Woo and Kim (2018, section 2.3), for values scaled to mean 0 and variance 1.

    value ~ N(μ, V),  (μ, V) ~ G,  G ~ DP(α, G₀)
    G₀:  μ ~ N(M, B),  1/V ~ Gamma(s/2, rate s·S/2)
    M ~ N(0, 1),  1/B ~ Gamma(c/2, rate c/2),  S ~ Gamma(s/2, mean R),  α ~ Gamma(1, mean F)

R is the noise variance on that scale, and F the number of distinct features.
"""

from typing import NamedTuple

from torch import Tensor

STRENGTH = 25.0  # s: the weight, in observations, of the prior on a component's variance.
SPREAD_STRENGTH = 1000.0  # c: the weight of the prior on B, which keeps B close to 1.


class Fit(NamedTuple):
    """Posterior summaries of `(sets, n)` values.

    Attributes:
        score: `(sets, 1)` the log pseudo-marginal likelihood (LPML), which is the mean log density
            of each value given the others.
        within: `(sets, 1)` the variance of the components, pooled over the values.
        predicted: `(sets, n)` the expected mean of each value's component.
    """

    score: Tensor
    within: Tensor
    predicted: Tensor


def feature_count(values: Tensor) -> Tensor:
    """Estimate F, the number of distinct values after rounding to whole standard deviations."""
    return 1 + values.amax(-1, keepdim=True) - values.amin(-1, keepdim=True)
