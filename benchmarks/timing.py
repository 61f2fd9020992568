"""Measuring time and memory."""

import ctypes
import io
import json
import os
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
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
_RELEASE = "fcbf11f"  # 0.2.0
# Runs in a process of its own for each version, and prints the least time of each job.
_TIMER = """
import json, sys, timeit, pywt.data, torch, torchdenoise as td
times, psf = [], td.psf.gaussian(1.0)
for make, shape, call in json.loads(sys.argv[1]):
    scene = torch.tensor(pywt.data.camera())[: shape[-2], : shape[-1]] / 255
    x, module = td.add_noise(td.psf.blur(scene, psf).expand(shape), 0.1, seed=0), eval(make)
    times.append(min(timeit.repeat(call, number=1, repeat=4, globals=globals())))
print(json.dumps(times))
"""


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


def beside_release(jobs: list[tuple[str, tuple[int, ...], str]]) -> np.ndarray:
    """Seconds in release 0.2.0 and now, for each constructor, input shape and statement."""
    root = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", _RELEASE, "torchdenoise"], cwd=root)

    def seconds(tree: Path | str) -> list[float]:
        words, path = [sys.executable, "-c", _TIMER, json.dumps(jobs)], {"PYTHONPATH": str(tree)}
        return json.loads(subprocess.check_output(words, cwd=tree, env=os.environ | path))

    with (
        tempfile.TemporaryDirectory() as former,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(former)
        return np.min([[seconds(tree) for tree in (former, root)] for _ in range(2)], 0).T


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
