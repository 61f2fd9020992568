"""Between a file's pages and the tensors that modules take."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..compose.tiled import Tiled, obstacle_to_tiling
from ..inputs.images import require_finite
from ..io.formats import Page, read_pages


def checked_device(name: str) -> torch.device:
    """The device; under torchrun, plain "cuda" is this rank's own."""
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"--device {name} is not available: {str(error).splitlines()[0]}"
        ) from None
    return torch.device(name)


def as_tensor(page: Page) -> Tensor:
    """The `(C, H, W)` channels to denoise, sharing the page's memory."""
    return require_finite(torch.from_numpy(page.colours).movedim(-1, 0), "it")


def tensors_in(path: Path, limit: int) -> list[Tensor]:
    try:
        return [as_tensor(page) for page in read_pages(path, limit)]
    except Exception as error:
        raise ValueError(f"{path}: {error}") from None


def tiled_if_possible(module: nn.Module) -> nn.Module:
    return module if obstacle_to_tiling(module) else Tiled(module)


@torch.no_grad()
def restore_page(module: nn.Module, sigma: float | None, device: torch.device, page: Page) -> None:
    """Replace the page's colours by the module's result."""
    result = module(as_tensor(page).to(device), sigma).movedim(0, -1).numpy(force=True)
    page.colours[:] = result if page.top is None else np.minimum(result, page.top)
