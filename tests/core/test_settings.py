import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.catalogue import MODULES
from tests.support import close, noisy
from torchdenoise.ops import neighbours


def test_values_read_back_and_can_be_set():
    layer = td.ModifiedWiener(k=4, sigma=0.25, learnable=("k",))
    assert (layer.k, layer.sigma) == (4, 0.25)
    assert layer.k.requires_grad and not layer.sigma.requires_grad
    layer.k, layer.sigma = 7, 0.125
    x = noisy(16, 16)
    close(layer(x), td.ModifiedWiener(k=7)(x, 0.125))
    assert "k=7" in repr(layer)


def test_an_estimated_sigma_learns_a_gain():
    layer, x = td.LocalWiener(learnable=True), noisy(16, 16)
    assert layer.sigma is None and layer.sigma_gain == 1
    layer.sigma_gain = 2
    close(layer(x), layer(x, 2 * td.estimate_sigma(x)))
    with pytest.raises(AttributeError, match="sigma_gain"):
        layer.sigma = 0.1


def test_learned_settings_stay_in_their_valid_range():
    layer = td.MixedPriorBayes(sigma=0.1, learnable=True)
    for shift in (-1.0, 2.0):
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.fill_(shift)
        assert layer.sigma > 0 and ((layer.alpha >= 0) & (layer.alpha < 1)).all()


def test_a_list_gives_one_value_per_level():
    layer = td.WaveletThreshold([3, 2, 1], levels=3)
    close(layer.threshold, [[3] * 3, [2] * 3, [1] * 3])
    with pytest.raises(ValueError, match=r"threshold.*\(3,\).*\(2,\)"):
        td.WaveletThreshold([3, 2], levels=3)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (td.LocalWiener, "window", 4),
        (td.LocalWiener, "window", 2.5),
        (td.ModifiedWiener, "k", 0),
        (td.ModifiedWiener, "variant", "pm3"),
        (td.MixedPriorBayes, "alpha", 1),
        (td.MixedPriorBayes, "posterior", "slow"),
        (td.WaveletThreshold, "threshold", "visu"),
        (td.WaveletThreshold, "threshold", -1),
        (td.WaveletThreshold, "mode", "firm"),
        (td.WaveletThreshold, "wavelet", "db99"),
        (td.WaveletThreshold, "levels", 0),
        (td.WaveletThreshold, "transform", "fft"),
        (td.WaveletThreshold, "border", "wrap"),
    ],
)
def test_errors_name_the_argument_and_its_value(make, name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*got '?{value}"):
        make(**{name: value})


# For each argument, a value that differs from every default, and one that is wrong.
VALID_AND_INVALID = {
    "window": (3, 4),
    "length": (11, 1),
    "iterations": (2, 0),
    "stride": (2, -1),
    "inference": ("variational", "exact"),
    "noise_from": ("predictive", "outside"),
    "generator": (5, "five"),
    "variant": ("pm1", "pm3"),
    "posterior": ("exact", "slow"),
    "estimator": ("ml", "mean"),
    "mode": ("hard", "firm"),
    "wavelet": ("db3", "db99"),
    "pilot_wavelet": ("db3", "db99"),
    "transform": ("swt", "fft"),
    "levels": (1, 0),
    "border": ("periodic", "wrap"),
    "color": ("independent", "cmyk"),
    "learnable": (True, 3),
    "steps": (3, 0),
    "shifts": (2, 0),
    "tile": (9, 0),
    "halo": (9, -1),
    "psf": ([[1.0, 2, 1]], [[1, -1]]),
    "module": (td.SigmaFilter(), "median"),
    "denoiser": (td.SigmaFilter(), "median"),
    "stages": ((td.SigmaFilter(),), ("median",)),
    "alpha": (0.3, 2),
    "accelerate": (False, 0.5),
    "patchwise": (False, 0.5),
    "patch": (5, 4),
    "noise": ("rician", "pink"),
    "direction": ("rows", "diagonal"),
    "radius": (2, 0),
    "rank": (2, 0),
    "max_iterations": (3, 0),
}
ASSIGNABLE = {"window", "mode", "variant", "posterior", "psf", "steps", "shifts", "tile", "module"}


@pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
def test_an_assignment_takes_effect_as_in_the_constructor_or_is_refused(make, tmp_path):
    x = noisy(3, 16, 16, dtype=torch.float64)
    for name in {*make()._arguments(), "sigma", "learnable", "color"}:
        module, (good, bad) = make(), VALID_AND_INVALID.get(name, (0.5, -1))
        before = repr(module)
        with pytest.raises((AttributeError, TypeError, ValueError), match=name):
            setattr(module, name, bad)
        assert repr(module) == before
        try:
            setattr(module, name, good)
        except (AttributeError, ValueError):
            assert repr(module) == before and name not in ASSIGNABLE
            continue
        arguments = make()._arguments() | {name: good}
        if name == "steps":
            del arguments["schedule"], arguments["weight"]
        fresh = type(module)(*arguments.pop("stages", ()), **arguments)
        td.save(module, tmp_path / "module")
        for same in (module, td.load(tmp_path / "module")):
            close(same(x), fresh(x), 1e-5)


def test_a_subclass_may_keep_its_arguments_as_attributes():
    class Mine(td.LocalWiener):
        def __init__(self, sigma=None, learnable=("sigma_gain",)):
            super().__init__(sigma=sigma, learnable=learnable)
            self.sigma, self.learnable = sigma, learnable

    assert len(list(Mine().parameters())) == 1


def test_a_gain_that_does_not_exist_cannot_be_set():
    for module, name in [(td.LocalWiener(sigma=1), "sigma"), (td.WaveletThreshold(2), "threshold")]:
        with pytest.raises(AttributeError, match=f"Set {name},"):
            setattr(module, f"{name}_gain", 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.LocalWiener(1001),
        lambda: td.MedianFilter(1001),
        lambda: td.WaveletWiener(window=(5, 1001)),
        lambda: td.MixedPriorBayes(window=101, transform="dtcwt"),
        lambda: td.DirichletAdaptiveFilter(101, length=101),
        lambda: td.DirichletAdaptiveFilter(length=1001),
        lambda: td.DirichletAdaptiveFilter(iterations=10**9),
        lambda: td.WaveletThreshold(levels=10**6),
        lambda: td.CycleSpin(td.LocalWiener(), 10**6),
        lambda: td.PlugAndPlayDeconvolution([[1]], steps=10**6),
        lambda: td.ForWaRD(torch.ones(1).expand(10**5, 10**5)),
        lambda: td.psf.gaussian(1, 10**5),
        lambda: td.psf.gaussian(170, spatial_dims=3),
        lambda: td.ForWaRD(torch.ones(1).expand(4096, 4096, 4096), spatial_dims=3),
        lambda: td.NonLocalMeans(255, patch=255),
        lambda: td.NonLocalMeans(31, patch=15, spatial_dims=3),
        lambda: setattr(td.NonLocalMeans(255), "patch", 255),
        lambda: setattr(td.NonLocalMeans(3, patch=255), "window", 255),
        lambda: td.MedianFilter(255, spatial_dims=3),
        lambda: td.SigmaFilter((5, 255, 255), spatial_dims=3),
        lambda: td.BilateralFilter(255, spatial_dims=3),
        lambda: td.DirichletAdaptiveFilter(51, length=255, iterations=100_000),
        lambda: td.CycleSpin(td.LocalWiener(spatial_dims=3), 1024),
        lambda: td.add_noise(torch.ones(4, 4), 1, "correlated", width=1e5),
    ],
)
def test_excessive_sizes_are_rejected_immediately(make):
    with pytest.raises(ValueError, match=r"from \d+ to \d+|at most \d+"):
        make()


def test_a_large_median_window_is_processed_in_chunks(monkeypatch):
    sizes, middle = [], neighbours._median
    monkeypatch.setattr(neighbours, "_median", lambda v: sizes.append(v.numel()) or middle(v))
    x = torch.rand(2, 2, 80, 80)
    result = td.MedianFilter((3, 15, 15), spatial_dims=3)(x)
    close(result, scipy.ndimage.median_filter(x, (1, 3, 15, 15)), 0)
    assert max(sizes) <= 2**22 < 80 * 80 * 3 * 15 * 15


def test_many_shifts_run_in_batches_with_the_same_result(monkeypatch):
    x, module, sizes = noisy(2, 1, 20, 20), td.CycleSpin(td.WaveletThreshold(), 7), []
    expected = module(x, [0.1, 0.2])
    monkeypatch.setattr("torchdenoise.compose.cycle_spin._BATCH", 5000)
    module.module.register_forward_hook(lambda _, __, result: sizes.append(result.numel()))
    close(module(x, [0.1, 0.2]), expected)
    assert len(sizes) == 3 and max(sizes) <= 5000


def test_plug_and_play_sets_color_only_on_its_default_denoiser():
    x, psf, own = noisy(3, 24, 24), td.psf.disk(1), td.LearnedShrinkage()
    module, given = (td.PlugAndPlayDeconvolution(psf, part, steps=1) for part in (None, own))
    module.color = given.color = "independent"
    close(module(x, 0.1), td.PlugAndPlayDeconvolution(psf, steps=1, color="independent")(x, 0.1))
    assert own.color == "auto"


def test_the_widest_window_works():
    x = noisy(20, 20, dtype=torch.float64)
    mean = scipy.ndimage.uniform_filter(np.pad(x, 127, "symmetric"), 255)[127:-127, 127:-127]
    close(td.LocalWiener(255)(x, 10), mean, 1e-10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: td.ForWaRD(np.ones((21, 21), complex)),
        lambda: td.ForWaRD([[float("nan")] * 21] * 21),
        lambda: td.LocalWiener(list(range(999))),
        lambda: td.LocalWiener(sigma=["high"] * 999),
        lambda: td.CycleSpin(np.ones((21, 21))),
        lambda: td.Pipeline([td.AutoDenoiser()] * 9),
    ],
)
def test_error_messages_are_short(call):
    with pytest.raises((TypeError, ValueError)) as caught:
        call()
    assert len(str(caught.value)) < 200 and "\n" not in str(caught.value)


@pytest.mark.parametrize(("name", "advice"), [("sigma", "in the call"), ("weight", "learnable=")])
def test_a_setting_warns_that_it_drops_a_gradient(name, advice):
    predicted = torch.tensor(0.5, requires_grad=True) * 2
    with pytest.warns(UserWarning, match=f"{name} .* requires gradients.*{advice}"):
        module = td.TotalVariation(**{name: predicted})
    with pytest.warns(UserWarning, match="requires gradients"):
        setattr(module, name, 3 * predicted)
    setattr(module, name, 2 * predicted.detach())
    with torch.no_grad():
        setattr(module, name, predicted)
    assert getattr(module, name) == 1
