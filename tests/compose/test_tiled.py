from functools import partial

import pytest
import torch

import torchdenoise as td
from tests.catalogue import COMPOSED, DENOISERS
from tests.support import close, noisy
from torchdenoise.compose.tiled import obstacle_to_tiling

FACTORIES = {name: make for name, make in (DENOISERS | COMPOSED).items() if name != "universal"}
FACTORIES["universal"] = partial(td.WaveletThreshold, "universal", wavelet="db2")
FACTORIES["context-swt"] = partial(td.ContextThreshold, transform="swt")
FACTORIES["bayes-dtcwt"] = partial(td.WaveletThreshold, transform="dtcwt")


@pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)
def test_tiles_give_the_untiled_result(make):
    module = make(levels=2) if hasattr(make(), "levels") else make()
    halo = getattr(module, "halo", None) or 64
    x = torch.rand(2, 3, 19, 5 * halo + 43, dtype=torch.float64).cumsum(-1) % 9
    x = x + torch.randn_like(x) * torch.linspace(0.2, 1.5, x.shape[-1])  # σ varies by tile.
    tiled = td.Tiled(module, halo + 20)
    close(tiled(x), module(x), 1e-9)
    close(tiled(x.mT, [0.5, 1.0]), module(x.mT, [0.5, 1.0]), 1e-9)


def test_tiling_both_axes_with_a_noise_map_integers_and_gradients():
    module = td.WaveletThreshold(wavelet="db2", levels=2, learnable=True)
    x, sigma = noisy(131, 150, dtype=torch.float64), 0.05 + 0.1 * torch.rand(131, 150)
    results = [f(x, sigma) for f in (td.Tiled(module, 40), module)]
    close(*results, 1e-9)
    grads = [
        torch.autograd.grad(r.square().sum(), module.settings.threshold_gain.shift) for r in results
    ]
    torch.testing.assert_close(*grads)
    counts = (x.clamp(0, 1) * 60000).to(torch.uint16)
    close(td.Tiled(module, 40)(counts).float(), module(counts).float(), 1)


def test_the_module_only_ever_sees_tiles(monkeypatch):
    seen, original = [], td.LocalWiener.residual
    monkeypatch.setattr(
        td.LocalWiener, "residual", lambda *a: seen.append(a[1].shape) or original(*a)
    )
    td.Tiled(td.Pipeline(td.CycleSpin(td.LocalWiener(), 2)), 50)(noisy(200, 200))
    assert max(max(shape) for shape in seen) < 70


def test_an_unbounded_receptive_field_is_rejected():
    wrapping = td.ForWaRD([[1]], border="periodic"), td.WaveletThreshold(border="periodization")
    for module in (*wrapping, torch.nn.ReLU()):
        assert type(module).__name__ in obstacle_to_tiling(td.Pipeline(module))
        with pytest.raises(ValueError, match="whole image"):
            td.Tiled(td.Pipeline(module))


def test_overrides_and_hooks_take_effect_and_tiles_are_still_used():
    seen = []

    class Logarithmic(td.WaveletThreshold):
        def forward(self, x):
            return super().forward(x.log()).exp()

        def rule(self, level, **statistics):
            seen.append(max(level.values.shape))
            return super().rule(level, **statistics)

    module, x = Logarithmic(wavelet="haar", levels=2), noisy(200, 200).double().exp()
    module.register_forward_pre_hook(lambda _, inputs: inputs[0] + 1)
    module.register_forward_hook(lambda _, __, result: result - result.mean())
    tiled = td.Tiled(module, 50)(x)
    assert max(seen) < 50
    close(tiled, module(x), 1e-10)


def test_a_profile_and_several_images_in_tiles():
    module, x = td.MixedPriorBayes(wavelet="haar", levels=2), noisy(2, 3, 70, 150).double()
    profile = td.AutoDenoiser().noise_profile(x * torch.tensor([1, 3]).view(2, 1, 1, 1))
    close(td.Tiled(module, 40)(x, profile), module(x, profile), 1e-10)


def test_tiles_inside_a_compiled_model():
    module, x = td.Tiled(td.LocalWiener(), 16), noisy(40, 40)
    close(torch.compile(module, backend="eager")(x), module(x))
