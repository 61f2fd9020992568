"""Tuning a module's learnable settings on the user's images."""

import copy
import math
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.nn.parallel import DistributedDataParallel

from .. import losses
from ..base.module import spatial_dims_of
from ..deblur.common.deblurrer import Deblurrer
from ..inputs.arguments import Numbers, choice, integer, number, short_repr
from ..io.progress import progress_bar
from ..tunable import Tunable
from .batches import Batch, batches

_LOSS_LABELS = {
    "supervised": "fitting to clean images",
    "sure": "fitting by SURE, for white noise (else use loss='blind-spot')",
    "blind-spot": "fitting by blind spots, for independent noise of any level",
}
_CHECK_EVERY = 10
_DEFAULT_CROP = {2: 256, 3: 48}


class History(list[float]):
    """The loss at each step of a fit.

    Attributes:
        loss: The name of the loss.
        best_step: The step whose parameters the module kept, because they had the lowest loss.
        diverged: Whether the fit stopped early because the loss was not finite.
    """

    loss: str
    best_step: int = 0
    diverged: bool = False


def fit(
    module: nn.Module,
    noisy: Any,
    clean: Any = None,
    *,
    loss: str | None = None,
    sigma: Numbers | None = None,
    steps: int = 150,
    lr: float = 0.08,
    batch_size: int = 8,
    crop: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> History:
    """Tune `module` in place with Adam, and keep the parameters with the lowest loss.

    Args:
        module: Any module with parameters. Create a torchdenoise module with `learnable=`.
        noisy: A tensor; or a list, Dataset or DataLoader of images or of (noisy, clean) pairs.
            A NaN or an infinity in them raises an error.
        clean: The ground truth for a tensor, list or Dataset.
        loss: `"supervised"` (the default with clean images), `"sure"` (the default without, for
            white Gaussian noise) or `"blind-spot"` (for independent noise of unknown level).
        sigma: The true noise level in the images' units, for SURE only. If None, it is estimated.
        steps: The number of Adam steps.
        lr: The initial learning rate, as a relative change of each setting. Other parameters,
            such as filters, use 1/200 of it.
        batch_size: The number of images or crops per step. A DataLoader keeps its own batches.
        crop: Larger images are randomly cropped to this side length, except for a deblurrer
            with `border="periodic"`, which needs them whole. By default 256, and for volumes 48.
        seed: An integer, which makes the fit reproducible.
        progress: Whether to show a progress bar in a terminal or notebook.

    Under `torchrun`, once the process group is initialised, the ranks average their gradients.

    Examples:
        >>> import torch, torchdenoise as td
        >>> clean = torch.linspace(0, 1, 32).expand(4, 1, 32, 32)
        >>> layer = td.LocalWiener(sigma=0.02, learnable=True)
        >>> losses = td.fit(layer, td.add_noise(clean, 0.1), clean, steps=40, progress=False)
    """
    module = module.module if isinstance(module, DistributedDataParallel) else module
    optimiser = _optimiser(module, number("lr", lr, zero=False))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, integer("steps", steps))
    distributed = dist.is_available() and dist.is_initialized()
    rank = dist.get_rank() if distributed else 0
    base_seed = int(torch.randint(2**31, ())) if seed is None else integer("seed", seed, 0)
    generator = torch.Generator().manual_seed(base_seed + rank)
    size, dims = integer("batch_size", batch_size), spatial_dims_of(module)
    side = _DEFAULT_CROP[dims] if crop is None else integer("crop", crop)
    deblurrers = [part for part in module.modules() if isinstance(part, Deblurrer)]
    periodic = any(part.border == "periodic" for part in deblurrers)  # A crop is not periodic.
    device = next(module.parameters()).device
    data: Iterator[Batch] = (
        Batch._make(None if part is None else part.to(device) for part in batch)
        for batch in batches(noisy, clean, sigma, size, None if periodic else side, generator, dims)
    )
    first_batch = next(data)
    history = History()
    history.loss = _choose_loss(loss, first_batch)
    if history.loss != "supervised" and deblurrers:
        raise ValueError(
            f"a deblurrer needs clean images: {history.loss} would teach it to keep the blur"
        )
    objective = _Objective(module, history.loss)
    trained = (
        DistributedDataParallel(objective, find_unused_parameters=True)
        if distributed
        else objective
    )

    def mean_over_ranks(value: Tensor) -> float:
        """Average over the ranks, so that all of them make the same decisions."""
        value = value.detach().clone()
        if distributed:
            dist.all_reduce(value)
        return float(value) / (dist.get_world_size() if distributed else 1)

    @torch.no_grad()
    def monitored_loss() -> float:
        """Compute the loss on the first batch, with the same random seed each time."""
        return mean_over_ranks(objective(first_batch, base_seed))

    # Adam's epsilon would otherwise depend on the scale of the images.
    unit = 1e-4 * mean_over_ranks(first_batch.noisy.var(correction=0)) or 1.0
    best, best_state = monitored_loss(), copy.deepcopy(module.state_dict())
    bar = progress_bar(_LOSS_LABELS[history.loss], steps, " steps", enabled=progress and rank == 0)
    try:
        for step, batch in zip(range(1, steps + 1), chain([first_batch], data), strict=False):
            optimiser.zero_grad()
            with torch.enable_grad():
                value = trained(batch, int(torch.randint(2**31, (), generator=generator)))
                if not value.requires_grad:
                    raise ValueError("no learnable parameter of module affects its output")
                (value / unit).backward()
            history.append(mean_over_ranks(value))
            if not math.isfinite(history[-1]):
                history.diverged = True
                advice = f"keeping the parameters of step {history.best_step}; try a lower lr"
                warnings.warn(f"fit diverged at step {step}, {advice}", stacklevel=2)
                break
            optimiser.step()
            schedule.step()
            bar.update()
            if (step % _CHECK_EVERY == 0 or step == steps) and (current := monitored_loss()) < best:
                best, history.best_step = current, step
                best_state = copy.deepcopy(module.state_dict())
                bar.set_postfix(loss=best)
    finally:
        bar.close()
        optimiser.zero_grad()
        module.load_state_dict(best_state)
    return history


class _Objective(nn.Module):
    """The whole loss as one forward pass, as DistributedDataParallel requires."""

    def __init__(self, module: nn.Module, loss: str) -> None:
        super().__init__()
        self.module, self.loss = module, loss

    def forward(self, batch: Batch, seed: int) -> Tensor:
        if self.loss == "sure":
            return losses.sure(self.module, batch.noisy, batch.sigma, seed=seed)
        if self.loss == "blind-spot":
            return losses.blind_spot(self.module, batch.noisy, seed=seed)
        if batch.clean is None:
            raise ValueError("loss='supervised' needs a clean image for every noisy one")
        return losses.supervised(self.module, batch.noisy, batch.clean)


def _choose_loss(loss: str | None, batch: Batch) -> str:
    default = "sure" if batch.clean is None else "supervised"
    loss = choice("loss", default if loss is None else loss, _LOSS_LABELS)
    if batch.sigma is not None and loss != "sure":
        raise ValueError(f"sigma is for loss='sure', not {loss!r}; give the module its own sigma=")
    return loss


def _optimiser(module: nn.Module, lr: float) -> torch.optim.Optimizer:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be an nn.Module; got {short_repr(module)}")
    learnable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not learnable:
        raise ValueError(
            f"{type(module).__name__} has nothing to learn. Pass learnable=True, or a tuple of "
            "names, to a module that has settings, as in td.WaveletThreshold(learnable=True)"
        )
    shifts = {id(part.shift) for part in module.modules() if isinstance(part, Tunable)}
    settings = [parameter for parameter in learnable if id(parameter) in shifts]
    others = [parameter for parameter in learnable if id(parameter) not in shifts]
    groups: list[dict[str, Any]] = [{"params": settings}, {"params": others, "lr": lr / 200}]
    return torch.optim.Adam(groups, lr, betas=(0.8, 0.9))
