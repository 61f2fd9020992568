"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each matrix's gradient covariances."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM, _SMOOTHING, _REFRESH = 0.95, 0.98, 20


class Soap:
    """Parameters of one shape are updated as one batch of matrices, each at its own rate."""

    def __init__(self, parameters: Sequence[Tensor], rates: Sequence[float]) -> None:
        self.groups: dict[tuple[int, int], list[tuple[Tensor, float]]] = defaultdict(list)
        for parameter, rate in zip(parameters, rates, strict=True):
            self.groups[len(parameter), parameter[0].numel()].append((parameter, rate))
        self.state: dict[tuple[int, int], dict[str, Tensor]] = {}
        for (rows, columns), group in self.groups.items():
            shapes = {"mean": (rows, columns), "square": (rows, columns)}
            shapes |= {"left": (rows, rows), "right": (columns, columns)}
            self.state[rows, columns] = {k: torch.zeros(len(group), *v) for k, v in shapes.items()}

    @torch.no_grad()
    def step(self, count: int, lr: float) -> None:
        """Take the `count`-th step, counted from 1."""
        for shape, group in self.groups.items():
            state = self.state[shape]
            grad = torch.stack([parameter.grad.reshape(shape) for parameter, _ in group])
            state["mean"].lerp_(grad, 1 - _MOMENTUM)
            for side, covariance in (("left", grad @ grad.mT), ("right", grad.mT @ grad)):
                state[side].lerp_(covariance, 0.01)
                if count % _REFRESH == 1:
                    state[f"{side} basis"] = torch.linalg.eigh(state[side].double())[1].float()
            left, right = state["left basis"], state["right basis"]
            state["square"].lerp_((left.mT @ grad @ right).square(), 1 - _SMOOTHING)
            mean = left.mT @ state["mean"] @ right / (1 - _MOMENTUM**count)
            size = (state["square"] / (1 - _SMOOTHING**count)).sqrt() + 1e-9
            updates = left @ (mean / size).clamp(-1, 1) @ right.mT
            for (parameter, rate), update in zip(group, updates, strict=True):
                parameter.sub_(update.reshape(parameter.shape), alpha=lr * rate)
