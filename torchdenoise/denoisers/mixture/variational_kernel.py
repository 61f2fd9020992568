"""The mixture's step over every value, with all components' shares in registers."""

from functools import reduce

import torch
from torch import Tensor

from ...backend.dispatch import Gradients
from ...backend.fusing import evaluate, gradients


def expected_moments(quadratics: Tensor, values: Tensor) -> Tensor:
    sums = evaluate(_moments, values, *_by_set(quadratics), to_size=(len(values), 1))
    return torch.stack(sums).view(quadratics.shape)


def expected_moments_gradients(quadratics: Tensor, values: Tensor, grad: Tensor) -> Gradients:
    terms = [x.detach().requires_grad_() for x in _by_set(quadratics)]
    to_values, *to_terms = gradients(_moments, [values, *terms], _by_set(grad))
    return torch.cat([x for x in to_terms if x is not None]).view(quadratics.shape), to_values


def _by_set(terms: Tensor) -> tuple[Tensor, ...]:
    return terms.flatten(0, 1)[..., None].unbind()


def _moments(x: Tensor, *terms: Tensor) -> list[Tensor]:
    count, square = len(terms) // 3, x * x
    logits = [a + b * x + c * square for a, b, c in [terms[k::count] for k in range(count)]]
    largest = reduce(lambda a, b: torch.where(a > b, a, b), logits).detach()
    # Below this a share is lost to rounding, and its products would be denormal, and so slow.
    least = -17 if x.dtype == torch.float32 else -37
    odds = [
        torch.where(z - largest < least, 0.0, (z - largest).clamp(min=least).exp()) for z in logits
    ]
    unit = 1 / sum(odds[1:], odds[0])
    return [own * unit * power for power in (1, x, square) for own in odds]
