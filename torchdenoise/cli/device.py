"""The `--device` option."""

import os

import torch


def resolve_device(name: str) -> torch.device:
    """Return the device if it is available. Under torchrun, "cuda" means this rank's GPU."""
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device {name} is not available: {reason}") from None
    return torch.device(name)
