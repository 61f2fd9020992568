"""A user's own methods, written from public names alone, and by the recipe of release 0.1.0."""

import pickle

import pytest
import torch
from torch.nn import functional as F

import torchdenoise as td
from tests.base import test_contract as contract
from tests.support import close, noisy, photograph


class Cauchy(td.WaveletDenoiser):
    rule_halo = 2

    def __init__(self, knee=1.0, *, sigma=None, color="auto", learnable=False):
        basis = td.SWT("db2", levels=2)
        super().__init__(basis, sigma, color, learnable, td.Tunable("knee", knee, (2, 3)))

    def statistics(self):
        def spread(level, typical):
            return (level.values.abs() - typical).square()

        return {
            "spread": td.Statistic(spread, needs=("typical",)),
            "typical": td.Statistic(lambda level: level.values.abs(), lambda v: v.amax(-1) / 9),
        }

    def rule(self, level, typical, spread):
        knee = (level.sigma * self.per_band("knee", level)).square()
        total = knee + level.window_mean(level.values.square(), 3) + spread / 99
        return level.values * knee / total.clamp(min=1e-30)


class Clipped(td.Denoiser):
    halo = 1

    def __init__(self, knee=0.3, *, sigma=None, color="auto", learnable=False):
        super().__init__(sigma, color, learnable, td.Tunable("knee", knee))

    def statistics(self):
        return {"span": td.Statistic(lambda image: image.values, lambda v: v.amax(-1) - v.amin(-1))}

    def residual(self, x, sigma, span):
        limit = torch.minimum(sigma * self.setting("knee", x), span / 9)
        return (x - F.avg_pool2d(F.pad(x, (1, 1, 1, 1), "replicate"), 3, 1)).clamp(-limit, limit)


class Former(td.WaveletDenoiser):
    def __init__(self, knee=1.0, *, sigma=None, color="auto", learnable=False):
        from torchdenoise.tunable import Tunable
        from torchdenoise.wavelets import make_transform

        basis = make_transform("dwt", "db2", 2, "symmetric")
        super().__init__(basis, sigma, color, learnable, Tunable("knee", knee, (2, 3)))
        self.window = 5

    def _rule(self, level):
        from torchdenoise.ops.guarded import positive

        knee = (level.sigma * self._per_band("knee", level)).square()
        energy = F.avg_pool3d(F.pad(level.values.square(), (2, 2, 2, 2)), (1, 5, 5), 1)
        return level.values * (knee / positive(knee + energy))


class FormerFilter(td.Denoiser):
    def __init__(self, knee=0.3, *, sigma=None, color="auto", learnable=False):
        super().__init__(sigma, color, learnable, td.Tunable("knee", knee))

    def _footprint(self):
        return 1, 1

    def _residual(self, x, sigma):
        return Clipped.residual(self, x, sigma, 1e3 * sigma)


mine = pytest.mark.parametrize("make", [Cauchy, Clipped, Former, FormerFilter])


@mine
def test_it_keeps_the_contract(make):
    contract.test_shape_is_kept_and_input_untouched(make)
    contract.test_forms_of_sigma_agree(make)
    contract.test_zero_sigma_returns_the_input(make, None)
    contract.test_integers_keep_their_scale(make)
    contract.test_scale_and_offset_pass_through(make, 65535, -1000)
    contract.test_colour_is_denoised_as_luminance_and_chroma(make)
    contract.test_copies_and_pickles_agree(make)


@mine
def test_it_can_be_tiled(make):
    x = noisy(2, 3, 150, 131).double() * torch.linspace(0.3, 2, 131)
    close(td.Tiled(make(), 40)(x), make()(x), 1e-10)


@mine
def test_it_can_be_fitted(make):
    clean, module = photograph(64, 64), make(learnable=True)
    x = td.add_noise(clean, 0.1, seed=0)
    before = td.psnr(module(x), clean)
    td.fit(module, x, clean, steps=25, seed=0)
    assert td.psnr(module(x), clean) > before + 1


@pytest.mark.parametrize("hook", ["deconvolve", "_deconvolve"])
def test_a_deblurrer(hook):
    def wiener(self, problem):
        spectrum = torch.fft.rfft2(problem.y) * problem.wiener_filter()
        return torch.fft.irfft2(spectrum, problem.y.shape[-2:])

    x, psf = noisy(3, 24, 24), td.psf.disk(2)
    close(
        type("Mine", (td.Deblurrer,), {hook: wiener})(psf)(x, 0.1),
        td.WienerDeconvolution(psf)(x, 0.1),
    )


def test_what_is_left_out_is_named():
    class Unstated(td.WaveletDenoiser):
        def rule(self, level):
            return level.values / 2

    with pytest.raises(ValueError, match=r"Unstated may depend on the whole image.*halo"):
        td.Tiled(Unstated())
    with pytest.raises(NotImplementedError, match=r"residual\(x, sigma\)"):
        td.Denoiser()(noisy(8, 8))
    with pytest.raises(TypeError, match="basis must be"):
        Unstated("db4")


def test_a_residual_that_is_the_image_itself_does_not_overwrite_it():
    x = noisy(8, 8)
    before, module = x.clone(), type("All", (td.Denoiser,), {"residual": lambda _, x, __: x})()
    assert not module(x).any() and torch.equal(x, before)


def test_a_problem_is_a_tuple_of_six_that_can_be_made_anew():
    class Remade(td.ForWaRD):
        def deconvolve(self, problem):
            y, blur, sigma, fit_law, size, opponent = problem
            return super().deconvolve(td.Problem(y, blur, sigma, fit_law, size, opponent))

    x, psf = noisy(3, 24, 30), td.psf.disk(1)
    close(Remade(psf)(x, 0.1), td.ForWaRD(psf)(x, 0.1))


def test_a_problem_tells_its_margin_from_the_image():
    class Looks(td.Deblurrer):
        def deconvolve(self, problem):
            margin = problem.margin()
            assert margin.shape == problem.y.shape[2:] and not margin[:20, :30].any()
            assert margin.sum() == margin.numel() - 600
            return problem.y

    assert Looks(td.psf.disk(2))(torch.rand(20, 30), 0.1).shape == (20, 30)


class OwnNames(FormerFilter):
    """Its attributes have names that release 0.1.0 left free."""

    def __init__(self, spatial_dims=3):
        super().__init__()
        self.spatial_dims, self.residual, self.statistics = spatial_dims, True, {"calls": 0}


@pytest.mark.parametrize("own", [1, 2, 3, (2, 3)])
def test_a_subclass_may_have_its_own_spatial_dims(own):
    module, x = OwnNames(own), noisy(3, 20, 20)
    for same in (module, pickle.loads(pickle.dumps(module))):
        assert same.spatial_dims == own
        close(same(x), FormerFilter()(x))
        close(td.Tiled(same, 8)(x[0]), FormerFilter()(x[0]))


def test_a_pickle_of_such_a_subclass_from_the_first_release_stays_two_dimensional():
    state, module = OwnNames().__getstate__(), OwnNames.__new__(OwnNames)
    del state["_spatial_ndim"]
    module.__setstate__(state)
    assert module.spatial_dims == 3 and module(noisy(20, 20)).shape == (20, 20)


def test_a_subclass_may_assign_what_the_library_derives():
    class Mine(td.WaveletThreshold):
        spatial_dims = 3

        def __init__(self):
            super().__init__("sure")
            self.halo, self.grid, self.rule = 700, 64, "sure"

    x, module = noisy(20, 20), Mine()
    assert (module.spatial_dims, module.halo, module.grid) == (3, 700, 64)
    close(module(x), td.WaveletThreshold("sure")(x))
    with pytest.raises(AttributeError, match="halo cannot be set"):
        td.WaveletThreshold().halo = 3


def test_a_hook_of_the_first_release_can_be_called_through_super():
    class Halved(td.ModifiedWiener):
        def _footprint(self):
            return None

        def _residual(self, x, sigma):
            return super()._residual(x, sigma) / 2

    x = noisy(20, 20)
    close(Halved()(x), (x + td.ModifiedWiener()(x)) / 2, 1e-6)
    assert (Halved().halo, Halved().grid) == (None, 1)
