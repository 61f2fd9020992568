"""CPU kernel for the mixture's expectation step, which keeps the responsibilities in registers."""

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
    grad_values, *grad_terms = gradients(_moments, [values, *terms], _by_set(grad))
    return torch.cat([x for x in grad_terms if x is not None]).view(quadratics.shape), grad_values


def _by_set(terms: Tensor) -> tuple[Tensor, ...]:
    return terms.flatten(0, 1)[..., None].unbind()


def _moments(x: Tensor, *terms: Tensor) -> list[Tensor]:
    count, square = len(terms) // 3, x * x
    logits = [a + b * x + c * square for a, b, c in [terms[k::count] for k in range(count)]]
    largest = reduce(lambda a, b: torch.where(a > b, a, b), logits).detach()
    # Smaller responsibilities are lost to rounding, and their products would be slow denormals.
    floor = -17 if x.dtype == torch.float32 else -37
    weights = [
        torch.where(z - largest < floor, 0.0, (z - largest).clamp(min=floor).exp()) for z in logits
    ]
    scale = 1 / sum(weights[1:], weights[0])
    return [weight * scale * power for power in (1, x, square) for weight in weights]
