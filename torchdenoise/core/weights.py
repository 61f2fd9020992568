"""Loading the trained parameters that ship with the package."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn


@cache
def _read(file: Path) -> dict[str, np.ndarray]:
    from safetensors.numpy import load

    return load(file.read_bytes())


@torch.no_grad()
def load_weights(module: nn.Module, file: Path) -> None:
    """Fill a module's parameters or buffers from a file, which is read only once."""
    for key, tensor in (*module.named_parameters(), *module.named_buffers()):
        tensor.copy_(torch.from_numpy(_read(file)[key]))


def freeze(module: nn.Module, persistent: bool = True) -> None:
    """Turn parameters into buffers. If `persistent`, they keep their keys in the `state_dict`."""
    for part in module.modules():
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, parameter.detach(), persistent)
