"""From a start that is off by 2×, fitting comes within 0.1 dB of a grid search."""

from functools import partial

import pytest
import torch

import torchdenoise as td
from tests.catalogue import MODULES, PSF
from tests.support import photograph

CHOSEN = [
    *("bayes", "bayes-hard", "multiple", "median-deviation", "mixed-prior", "lawmap", "bivariate"),
    *("context", "local-wiener", "pm1", "pm2", "sigma-filter", "dirichlet"),
    *("wiener", "least-squares", "forward", "vaguelette"),
]
MAKERS = {name: MODULES[name] for name in CHOSEN}
# With a local filter, the best schedule would be one that turns the denoiser off.
MAKERS["plug-and-play"] = lambda **options: td.PlugAndPlayDeconvolution(
    PSF, td.WaveletWiener(levels=2), steps=2, **options
)
MAKERS["stabilized"] = partial(td.VarianceStabilized, td.LocalWiener())
MAKERS["stabilized-given"] = partial(MAKERS["stabilized"], gain=0.02, read_noise=0.03)
MAKERS["hard"] = partial(td.WaveletThreshold, 3.0, "hard", sigma=0.1)
QUICK = "bayes-hard", "mixed-prior", "pm2"
CASES = [
    pytest.param(name, setting, marks=() if name in QUICK else pytest.mark.thorough)
    for name, make in MAKERS.items()
    for setting in make().settings
]


@pytest.mark.filterwarnings("ignore:fit gained nothing")  # Some settings matter very little.
@pytest.mark.parametrize(("name", "setting"), CASES)
def test_fit_recovers_a_setting(name, setting):
    make = partial(MAKERS[name], **({"levels": 2} if hasattr(MAKERS[name](), "levels") else {}))
    module, clean = make(learnable=setting), photograph(64, 64)
    if hasattr(module, "psf"):
        noisy = td.add_noise(td.psf.blur(clean, module.psf, "periodic"), 0.03, seed=0)
    elif name.startswith("stabilized"):
        noisy = td.add_noise(clean, 0.03, "poisson-gaussian", gain=0.02, seed=0)
    else:
        noisy = td.add_noise(clean, 0.1, seed=0)
    default = getattr(module, setting).detach()

    @torch.no_grad()
    def score(factor=None):
        if factor is not None:
            setattr(module, setting, default * factor)
        return td.psnr(module(noisy), clean).item()

    best, factor = max((score(2 ** (k / 4)), 2 ** (k / 4)) for k in range(-8, 9))
    score(min(2 * factor, factor / 2, key=score))  # Start on the worse side.
    # The best weight of a linear filter differs between regions. In five copies, each is held out.
    copies = 5 if name in ("wiener", "least-squares") else 1
    td.fit(module, [noisy] * copies, [clean] * copies, steps=80, seed=0, progress=False)
    assert score() > best - 0.1
