"""What the PyTorch form asks of a GPU, counted and not timed, so that it needs no GPU.

Operations are those that are not views. Traffic is the bytes that they read and write, and saved
is the bytes kept for the backward pass; both are multiples of the input's, 4×3×256² with σ given.
"""

import sys
from collections.abc import Callable
from typing import Any

import ptwt
import torch
from common import Targets, table
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdenoise as td

SHAPE, SIGMA, PSF = (4, 3, 256, 256), 0.1, td.psf.gaussian(1.0)
Method = Callable[[Tensor, float], Tensor]


class Counter(TorchDispatchMode):
    operations = traffic = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if not function.is_view:
            tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, Tensor)]
            self.operations += 1
            self.traffic += sum(x.numel() * x.element_size() for x in tensors)
        return result


def counted(method: Method) -> tuple[int, float, float]:
    """Operations, traffic and saved. A tensor that is saved twice counts twice."""
    x, saved = torch.empty(SHAPE, device="meta"), []
    with torch.no_grad(), Counter() as counter:
        method(x, SIGMA)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.nbytes) or t, lambda t: t
    ):
        method(x.requires_grad_(), SIGMA)
    return counter.operations, counter.traffic / x.nbytes, sum(saved) / x.nbytes


def with_ptwt(x: Tensor, sigma: float) -> Tensor:
    low, *levels = ptwt.wavedec2(x, "db4", level=4, mode="reflect")
    shrunk = (tuple(torch.nn.functional.softshrink(b, sigma) for b in bands) for bands in levels)
    return ptwt.waverec2((low, *shrunk), "db4")


SAME_JOB = td.WaveletThreshold(1.0, wavelet="db4", levels=4, color="independent")
# Each: what sets it apart, the module, and its targets for operations, traffic and saved.
CASES = [
    ("", td.WaveletThreshold(), None, None, None),
    ("swt", td.WaveletThreshold(transform="swt"), 100, 459, None),
    ("dtcwt", td.WaveletThreshold(transform="dtcwt"), None, None, None),
    ("", td.MixedPriorBayes(), 304, 194, None),
    ("", td.ModifiedWiener(), 32, 63, None),
    ("", td.LearnedShrinkage(), 1766, 1677, 281),
    ("", td.SigmaFilter(), None, None, 49),
    ("", td.DirichletAdaptiveFilter(), None, None, 556),
    ("", td.VagueletteDeconvolution(PSF), None, None, 224),
]
OTHERS = [
    *(td.MedianDeviationThreshold(), td.WaveletWiener(), td.BivariateShrink()),
    *(td.ContextThreshold(), td.LocalWiener(), td.MedianFilter(), td.AutoDenoiser()),
    *(td.TotalVariation(), td.NonLocalMeans(), td.BilateralFilter()),
    *(td.WienerDeconvolution(PSF), td.ConstrainedLeastSquares(PSF), td.ForWaRD(PSF)),
    *(td.RichardsonLucy(PSF), td.PlugAndPlayDeconvolution(PSF)),
]
WRAPPERS = td.CycleSpin, td.VarianceStabilized, td.Pipeline, td.Tiled


def main() -> int:
    targets, peer = Targets(), counted(with_ptwt)
    rows = [["ptwt: db4, four levels, soft threshold", *(f"{value:,.0f}" for value in peer)]]
    cases = [("the same job", SAME_JOB, 1.25 * peer[0], 1.25 * peer[1], None), *CASES]
    cases += [("", module, None, None, None) for module in OTHERS]
    cases += [("of `LocalWiener`", wrap(td.LocalWiener()), None, None, None) for wrap in WRAPPERS]
    for detail, module, *limits in cases:
        label, values = f"`{type(module).__name__}` {detail}".strip(), counted(module.to("meta"))
        rows.append([label, *(f"{value:,.0f}" for value in values)])
        for what, value, limit in zip(
            ("operations", "traffic", "saved"), values, limits, strict=True
        ):
            if limit is not None:
                targets.at_most(f"{label}: {what}", value, limit)
    table("The PyTorch implementation", ["", "operations", "traffic", "saved for backward"], rows)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
