"""The training loop, which keeps the parameters that do best on held-out data."""

import copy
import math
import random
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..base.unused_parameters import is_distributed
from .batches import Batch
from .objective import Objective
from .ranks import mean_over_ranks, rank

_CHECK_EVERY = 10
_NEGLIGIBLE = 1e-5  # A loss, in the unit of the gradients, that is only rounding.


class History(list[float]):
    """The training loss at each step of a fit.

    Attributes:
        loss: The name of the loss.
        reason: Why that loss was used, in words.
        validation: The loss on the held-out data, by step. Step 0 is the module as it was given.
        best_step: The step with the lowest of those, whose parameters the module kept. If it is 0,
            nothing was gained and the module is unchanged.
        diverged: Whether the fit stopped early because the loss was not finite.
    """

    loss: str
    reason: str
    validation: dict[int, float]
    best_step: int = 0
    diverged: bool = False


def train(
    objective: Objective,
    optimiser: torch.optim.Optimizer,
    batches: Iterator[Batch],
    held_out: list[Batch],
    seed: int,
    history: History,
    bar: Any,
) -> None:
    """Take the bar's steps. The module keeps its best parameters, even after an interruption."""
    steps = bar.total
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    trained: nn.Module = objective
    if is_distributed():
        trained = DistributedDataParallel(objective, find_unused_parameters=True)

    @torch.no_grad()
    def validation_loss() -> float:
        values = [objective(batch, seed + k) for k, batch in enumerate(held_out)]
        return mean_over_ranks(torch.stack(values).mean())

    # Adam's epsilon would otherwise depend on the scale of the images.
    unit = 1e-4 * mean_over_ranks(held_out[0].noisy.var(correction=0)) or 1.0
    history.validation = losses = {0: validation_loss()}
    if objective.loss == "distill" and losses[0] <= _NEGLIGIBLE * unit:
        return  # The module is the teacher itself.
    best_state, seeds = copy.deepcopy(objective.state_dict()), random.Random(seed + rank())
    try:
        for step, batch in zip(range(1, steps + 1), batches, strict=False):
            optimiser.zero_grad()
            with torch.enable_grad():
                value = trained(batch, seeds.getrandbits(31))
                if not value.requires_grad:
                    raise ValueError("no learnable parameter of module affects its output")
                (value / unit).backward()
            history.append(mean_over_ranks(value))
            if not math.isfinite(history[-1]):
                history.diverged = True
                break
            optimiser.step()
            schedule.step()
            bar.update()
            if step % _CHECK_EVERY == 0 or step == steps:
                losses[step] = validation_loss()
                if losses[step] < losses[history.best_step]:
                    history.best_step, best_state = step, copy.deepcopy(objective.state_dict())
                    bar.set_postfix(loss=losses[step])
    finally:
        optimiser.zero_grad()
        objective.load_state_dict(best_state)
