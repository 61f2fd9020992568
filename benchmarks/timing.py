"""Measuring time and memory."""

import ctypes
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pywt.data
import torch
from torch import Tensor

import torchdenoise as td

SIGMA = 0.1
Method = Callable[[Tensor], object]


def noisy(*shape: int) -> Tensor:
    clean = np.tile(pywt.data.camera(), (13, 13))[: shape[-2], : shape[-1]]
    return td.add_noise((torch.tensor(clean) / 255).expand(shape), SIGMA, seed=0)


def milliseconds(methods: dict[str, Method], x: Tensor, rounds: int = 5) -> dict[str, float]:
    """Median times. The methods take turns, so that a change in the machine's load hits all."""
    times: dict[str, list[float]] = {name: [] for name in methods}
    for turn in range(rounds):
        for name, method in methods.items():
            if turn == 0:
                method(x)
            # A quick method runs several times in a row, as it would in use.
            began = _finished(x.device)
            while (start := _finished(x.device)) < began + 0.15:
                method(x)
                times[name].append(1000 * (_finished(x.device) - start))
    return {name: statistics.median(values) for name, values in times.items()}


def _finished(device: torch.device) -> float:
    """The time, once the device has done all that it was asked to."""
    if device.type != "cpu":
        getattr(torch, device.type).synchronize(*([device] if device.type != "mps" else []))
    return time.perf_counter()


def peak_megabytes(method: Method, x: Tensor) -> float:
    """How far one call raises the process's resident memory. Needs Linux with glibc."""

    def status(field: str) -> int:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = status("VmRSS")
    method(x)
    return (status("VmHWM") - before) * 1024 / 1e6


def with_backward(method: Callable[[Tensor], Tensor]) -> Method:
    def both(x: Tensor) -> object:
        x = x.detach().requires_grad_()
        result = method(x)
        return torch.autograd.grad(result, x, result.detach())

    return both
