"""Tuning a module's learnable settings on the user's images."""

import warnings
from itertools import islice
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..base.module import spatial_dims_of
from ..deblur.common.deblurrer import Deblurrer
from ..inputs.arguments import Numbers, choice, integer, number, short_repr
from ..io.progress import progress_bar
from ..tunable import Tunable
from .batches import Cropper
from .choice import choose_loss
from .examples import Examples, peek, read_examples
from .loop import History, train
from .objective import Objective, measures_whole_images
from .ranks import rank
from .teacher import Teacher

_LOSS_LABELS = {
    "supervised": "fitting to clean images",
    "sure": "fitting by SURE, for white noise",
    "blind-spot": "fitting by blind spots, for independent noise of any level",
    "distill": "fitting to the results of denoise",
}
_VALIDATION_BATCHES = 4
_DEFAULT_CROP = {2: 256, 3: 48}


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
    """Tune `module` in place with Adam, and keep the parameters that do best on held-out data.

    If no step does better there than the module as it was given, it is left unchanged, and a
    warning says so.

    Args:
        module: Any module with parameters. Create a torchdenoise module with `learnable=`.
        noisy: A tensor; or a list, Dataset or DataLoader of images or of (noisy, clean) pairs.
            A NaN or an infinity in them raises an error.
        clean: The ground truth for a tensor, list or Dataset, or a second exposure of each scene
            with independent noise (Noise2Noise).
        loss: `"supervised"`, the default with `clean`; `"sure"`, for white Gaussian noise;
            `"blind-spot"`, for noise that is independent between pixels; or `"distill"`, whose
            targets are the results of `denoise`. Without `clean`, the noise is analysed, and the
            default is `"sure"` if it is valid or `sigma` is given, and otherwise `"distill"`.
        sigma: The true noise level in the images' units, for SURE only. If None, it is estimated.
        steps: The number of Adam steps.
        lr: The initial learning rate, as a relative change of each setting. Other parameters,
            such as filters, use 1/200 of it.
        batch_size: The number of images or crops per step. A DataLoader keeps its own batches.
        crop: Larger images are randomly cropped to this side length, except for a deblurrer
            with `border="periodic"`, which needs them whole. By default 256, and for volumes 48.
        seed: An integer, which makes the fit reproducible.
        progress: Whether to show a progress bar in a terminal or notebook.

    Returns:
        The training loss at each step, as a list with the attributes `loss`, `reason`,
            `validation`, `best_step` and `diverged`.

    Notes:
        Each step is a forward and a backward pass over one batch, so the run time grows with
        `steps`, `batch_size` and the area of a crop. For a first try, use 40 steps on four crops of
        128 pixels. Lower `lr` if the fit diverges. A deblurrer always needs `clean`.

        Under `torchrun`, once the process group is initialised, the ranks average their gradients.

    See Also:
        - `save`: Stores the tuned module.
        - `losses.supervised`: The loss with clean images, for your own training loop.
        - `losses.sure`: The loss for white Gaussian noise, without clean images.

    References:
        - J. Lehtinen, J. Munkberg, J. Hasselgren, S. Laine, T. Karras, M. Aittala and T. Aila,
          "Noise2Noise: Learning Image Restoration without Clean Data". ICML, 2965–2974, 2018.
          Training on second exposures.

    Examples:
        >>> import torch, torchdenoise as td
        >>> clean = torch.linspace(0, 1, 32).expand(4, 1, 32, 32)
        >>> layer = td.LocalWiener(sigma=0.02, learnable=True)
        >>> losses = td.fit(layer, td.add_noise(clean, 0.1), clean, steps=40, progress=False)
    """
    module = module.module if isinstance(module, DistributedDataParallel) else module
    optimiser = _optimiser(module, number("lr", lr, zero=False))
    steps, size = integer("steps", steps), integer("batch_size", batch_size)
    seed = int(torch.randint(2**31, ())) if seed is None else integer("seed", seed, 0)
    generator, dims = torch.Generator().manual_seed(seed + rank()), spatial_dims_of(module)
    side = _DEFAULT_CROP[dims] if crop is None else integer("crop", crop)
    examples = read_examples(noisy, clean, sigma, size, generator, dims)
    first, training = peek(examples.training)
    teacher, history = Teacher(module, next(module.parameters()).device), History()
    deblurrers = [part for part in module.modules() if isinstance(part, Deblurrer)]
    loss = None if loss is None else choice("loss", loss, _LOSS_LABELS)
    history.loss, history.reason = choose_loss(loss, first, teacher, bool(deblurrers))

    is_periodic = any(part.border == "periodic" for part in deblurrers)  # A crop is not periodic.
    needs_noise = history.loss == "distill" or measures_whole_images(module)
    measure = teacher.measure if needs_noise else None
    cropper = Cropper(None if is_periodic else side, generator, teacher.device, measure)
    batches, validation = cropper.split(Examples(training, examples.held_out))
    if history.loss == "distill":
        batches, validation = teacher.with_targets(batches), teacher.with_targets(validation)
    held_out = list(islice(validation, _VALIDATION_BATCHES))
    objective, label = Objective(module, history.loss), _LOSS_LABELS[history.loss]
    with progress_bar(label, steps, " steps", enabled=progress and rank() == 0) as bar:
        train(objective, optimiser, batches, held_out, seed, history, bar)
    if history.diverged:
        advice = f"keeping the parameters of step {history.best_step}; try a lower lr"
        warnings.warn(f"fit diverged at step {len(history)}, {advice}", stacklevel=2)
    elif history.best_step == 0:
        warnings.warn(
            f"fit gained nothing on the held-out data with loss={history.loss!r}, so "
            f"{type(module).__name__} is unchanged",
            stacklevel=2,
        )
    return history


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
