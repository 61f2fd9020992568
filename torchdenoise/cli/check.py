"""`info --check`: each method on a device, against its reference implementation on the CPU."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdenoise as td

from ..backend import dispatch
from .methods import default_modules

_SIZE = {2: (48, 52), 3: (5, 20, 24)}
_BATCH = {2: (2, 3), 3: (1, 1)}
_SIGMA = 0.05
# Both sides compute in float32. Rounding can tip a threshold, which changes a few values by much.
_LIMITS = {"result": 1e-2, "image gradient": 3e-2, "setting gradients": 3e-2}
_COLUMNS = {"method": 26, "axes": 4, **{name: len(name) for name in _LIMITS}, "verdict": 7}


class Outcome(NamedTuple):
    """What a method removed from the images, and its gradients, on the CPU."""

    removed: Tensor
    image_gradient: Tensor
    setting_gradients: Tensor


def check_methods(device: torch.device) -> bool:
    """Print a Markdown table of the relative errors, and return whether all are within limits."""
    print(f"\nRelative errors on {device}, against the reference implementation on the CPU:\n")
    _print_row(list(_COLUMNS))
    _print_row(["-" * width for width in _COLUMNS.values()])
    modules, failures = default_modules(learnable=True), 0
    for name, module in modules:
        cells, verdict = _checked(module, device)
        _print_row([name, str(module.spatial_dims), *cells, verdict])
        failures += verdict != "ok"
    limits = ", ".join(f"{name} {limit:g}" for name, limit in _LIMITS.items())
    print(f"\n{len(modules) - failures} of {len(modules)} agree. The limits are: {limits}.")
    for kernel, reason in dispatch.failed_kernels.items():
        print(f"The CPU kernel of {kernel} cannot be built, so it was not checked ({reason}).")
    return not failures


def _print_row(cells: list[str]) -> None:
    padded = [cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)]
    print(f"| {' | '.join(padded)} |", flush=True)


def _checked(module: Any, device: torch.device) -> tuple[list[str], str]:
    x = _test_images(module)
    with dispatch.reference_only():
        expected = _outcome(module, x)
    try:
        on_device = copy.deepcopy(module).to(device)
        actual = _outcome(on_device, x.to(device))
        with torch.no_grad():  # Without gradients, some methods take another path.
            removed = x - on_device(x.to(device)).cpu()
    except Exception as error:  # The other methods may still work.
        reason = " ".join(str(error).split())[:120].replace("|", "/")
        return [""] * len(_LIMITS), f"FAILED: {type(error).__name__}: {reason}"
    errors = [_relative_error(*pair) for pair in zip(actual, expected, strict=True)]
    errors[0] = errors[0].maximum(_relative_error(removed, expected.removed))
    agrees = all(error <= limit for error, limit in zip(errors, _LIMITS.values(), strict=True))
    return [f"{error:.0e}" for error in errors], "ok" if agrees else "MISMATCH"


def _test_images(module: Any) -> Tensor:
    """Discs on a ramp, with the fault that the method is for."""
    size, generator = _SIZE[module.spatial_dims], torch.Generator().manual_seed(0)
    rows, columns = torch.arange(size[-2])[:, None], torch.arange(size[-1])
    discs = (rows / 3).sin() * (columns / 4).sin() > 0.4
    x = (0.2 + 0.005 * columns + 0.4 * discs).expand(*_BATCH[len(size)], *size)
    if isinstance(module, td.Deblurrer):
        x = td.psf.blur(x, module.psf, spatial_dims=module.spatial_dims)
    if isinstance(module, td.ImpulseFilter):
        x = x + (torch.rand(x.shape, generator=generator) < 0.03)
    if isinstance(module, td.NotchFilter | td.StripeFilter):
        x = x + 0.1 * (1.9 * columns).sin()
    return x + _SIGMA * torch.randn(x.shape, generator=generator)


def _outcome(module: Any, x: Tensor) -> Outcome:
    leaves = [x.clone().requires_grad_(), *module.parameters()]
    removed = x - module(leaves[0])
    grads = torch.autograd.grad(removed.square().sum(), leaves, materialize_grads=True)
    settings = torch.cat([torch.zeros(0), *[grad.flatten().cpu() for grad in grads[1:]]])
    return Outcome(removed.detach().cpu(), grads[0].cpu(), settings)


def _relative_error(actual: Tensor, expected: Tensor) -> Tensor:
    return (actual - expected).norm() / expected.norm().clamp(min=1e-6)
