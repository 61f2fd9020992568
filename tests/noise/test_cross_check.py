import pytest
import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.noise.floor import floor_profile
from torchdenoise.noise.network import NoiseNetworks
from torchdenoise.wavelets.filters import filters_of

CLEAN = td.psf.blur(photograph(), td.psf.gaussian(1))


@pytest.fixture
def blind_network(monkeypatch):
    """A network that finds next to no noise, as one may for noise that it has never seen."""
    forward = NoiseNetworks.forward

    def too_low(*arguments):
        predicted = forward(*arguments)
        return predicted._replace(bands=predicted.bands - 12)

    monkeypatch.setattr(NoiseNetworks, "forward", too_low)


def test_the_floor_of_white_noise_is_its_sigma():
    x = td.add_noise(photograph(256, 256), 0.1, seed=0)
    x[:100] = 0
    close(
        floor_profile(x[None, None], filters_of("sym4").analysis).scales[0, 0, :2],
        [0.1, 0.1],
        0.008,
    )


@pytest.mark.parametrize("channels", [1, 3])
def test_missed_white_noise_is_removed_with_a_warning(blind_network, channels):
    x = td.add_noise(CLEAN.expand(channels, -1, -1), 0.1, seed=0)
    with pytest.warns(UserWarning, match="removed as noise.*strength=0") as caught:
        result = td.denoise(x)
    assert (
        td.psnr(result, CLEAN.expand_as(x)) > td.psnr(td.denoise(x, 0.1), CLEAN.expand_as(x)) - 0.3
    )
    assert td.analyze(x).warnings == [str(caught[0].message)]
    close(td.AutoDenoiser()(x), result)


def test_missed_correlated_noise_is_reported_and_strength_removes_it(blind_network):
    x = td.add_noise(CLEAN, 0.1, "correlated", width=0.47, seed=0)
    with pytest.warns(UserWarning, match="kept as texture.*noise='white'"):
        kept = td.denoise(x)
    forced = td.denoise(x, strength=3)
    assert td.psnr(forced, CLEAN) > td.psnr(kept, CLEAN) + 4


@pytest.mark.parametrize(("log_odds", "count"), [(-1.0, 1), (5.0, 0)])
def test_widely_correlated_noise_is_reported_if_the_network_suspects_it(
    log_odds, count, monkeypatch
):
    forward = NoiseNetworks.forward

    def clean(*arguments):
        predicted = forward(*arguments)
        return predicted._replace(bands=predicted.bands - 12, clean=0 * predicted.clean + log_odds)

    monkeypatch.setattr(NoiseNetworks, "forward", clean)
    found = td.analyze(td.add_noise(CLEAN, 0.1, "correlated", width=0.65, seed=0)).warnings
    assert sum("kept as texture" in message for message in found) == count


def test_white_uses_no_network(monkeypatch):
    monkeypatch.delattr(NoiseNetworks, "forward")
    x = td.add_noise(CLEAN.expand(3, -1, -1), 0.1, seed=0)
    close(td.denoise(x, noise="white"), td.LearnedShrinkage()(x), 1e-4)


@pytest.mark.parametrize("width", [0.5, 0.6, 0.65])
@pytest.mark.parametrize("sigma", [0.02, 0.04])
def test_missed_noise_with_a_short_correlation_is_removed(blind_network, width, sigma):
    ramp = torch.linspace(0, 1, 256).expand(256, 256)
    x = td.add_noise(ramp, sigma, "correlated", width=width, seed=0)
    with pytest.warns(UserWarning, match="removed as noise"):
        assert td.psnr(td.denoise(x), ramp) > td.psnr(x, ramp) + 10
