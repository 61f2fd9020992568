"""The `info` command, which reports the installation and can precompile the CPU kernels."""

import platform
import time
from importlib import metadata

import torch
from torch import nn

import torchdenoise as td

from ..backend.dispatch import why_kernels_are_off
from ..io.progress import progress_bar
from .methods import default_modules

_PACKAGES = "torch", "numpy", "numba", "llvmlite", "PyWavelets", "tifffile", "Pillow"
_SHAPES: dict[int, list[tuple[int, ...]]] = {
    2: [(1, 96, 96), (3, 96, 96)],
    3: [(1, 16, 32, 32), (3, 16, 32, 32)],
}


def print_info() -> None:
    rows = {"torchdenoise": td.__version__, "Python": platform.python_version()}
    rows |= {name: _version_of(name) for name in _PACKAGES}
    rows |= {"system": f"{platform.system()} {platform.machine()}", "devices": _devices()}
    rows |= {"threads": str(torch.get_num_threads()), **_kernel_status()}
    for name, value in rows.items():
        print(f"{name:<14}{value}", flush=True)


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not found"


def _devices() -> str:
    gpus = [f"cuda:{k} ({torch.cuda.get_device_name(k)})" for k in range(torch.cuda.device_count())]
    gpus += [f"xpu:{k}" for k in range(torch.xpu.device_count())]
    return ", ".join(["cpu", *gpus, *["mps"] * torch.backends.mps.is_available()])


def _kernel_status() -> dict[str, str]:
    if (reason := why_kernels_are_off()) is not None:
        return {"CPU kernels": f"off ({reason})"}
    try:
        from ..backend.cache import cache_folder
        from ..backend.target import target_cpu
    except Exception as error:  # These modules depend on Numba's internals.
        return {"CPU kernels": f"off ({error})"}
    return {
        "CPU kernels": f"on, for {target_cpu().name}; {_cached_count()} cached",
        "cache folder": str(cache_folder()),
    }


def _cached_count() -> int:
    from ..backend.cache import cache_folder

    return len(list(cache_folder().glob("*.nbc")))


@torch.no_grad()
def compile_kernels() -> None:
    """Run each method, with its default settings, on small images and volumes."""
    start = time.perf_counter()
    modules = default_modules()
    with progress_bar("compiling", len(modules), " methods") as bar:
        for _, module in modules:
            if (reason := why_kernels_are_off()) is not None:
                raise ValueError(f"the CPU kernels are off ({reason}), so none can be compiled")
            for shape in _SHAPES[module.spatial_dims]:
                _warm_up(module, td.add_noise(torch.ones(shape).tril(), 0.1, seed=0))
            bar.update()
    if not (count := _cached_count()):
        raise OSError("the cache folder is not writable; set NUMBA_CACHE_DIR to a writable folder")
    print(f"{count} kernels are in the cache, after {time.perf_counter() - start:.0f} s")


def _warm_up(module: nn.Module, x: torch.Tensor) -> None:
    """Run the module on each kind of input that may need its own kernels: σ, σ map and batch."""
    for sigma in (None, 0.1, torch.full_like(x, 0.1)):
        module(x, sigma)
    if isinstance(module, td.WaveletThreshold):
        module(x.expand(2 * torch.get_num_threads(), *x.shape))
