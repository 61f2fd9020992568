"""The `--device` option."""

import os

import torch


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
