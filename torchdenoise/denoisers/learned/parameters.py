"""The fitted parameters that ship with the package."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn


@cache
def _read(name: str) -> dict[str, np.ndarray]:
    from safetensors.numpy import load

    return load(Path(__file__).with_name(f"{name}.safetensors").read_bytes())


@torch.no_grad()
def load_shipped(module: nn.Module, name: str, learnable: bool) -> None:
    """Fill a module's parameters. Unless learnable they become buffers, under the same keys."""
    for key, parameter in list(module.named_parameters()):
        parameter.copy_(torch.from_numpy(_read(name)[key]))
        path, _, attribute = key.rpartition(".")
        part = module.get_submodule(path)
        if not learnable:
            delattr(part, attribute)
            part.register_buffer(attribute, parameter.detach())
