import dask.array as da
import numpy as np
import pytest
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph

SMOOTH = td.psf.blur(photograph(192, 192), td.psf.gaussian(2))
NOISES = {
    "none": lambda: SMOOTH,
    "white": lambda: td.add_noise(SMOOTH, 0.05, seed=0),
    "correlated": lambda: td.add_noise(SMOOTH, 0.05, "correlated", seed=0),
    "signal-dependent": lambda: td.add_noise(SMOOTH, 0, "poisson-gaussian", gain=0.01, seed=0),
    "non-uniform": lambda: td.add_noise(
        0.5 + SMOOTH / 99, torch.linspace(0.01, 0.1, 192)[None], seed=0
    ),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_kind_and_the_level_of_the_noise(kind):
    x = NOISES[kind]()
    analysis, truth = td.analyze(x), 0.5 + SMOOTH / 99 if kind == "non-uniform" else SMOOTH
    assert analysis.noise == kind and not analysis.warnings
    assert analysis.sigma == pytest.approx((x - truth).std().item(), rel=0.15, abs=0.002)
    assert f"noise: {kind}" in str(analysis) and len(str(analysis).splitlines()) == 3


def test_what_it_reports_is_what_denoise_does():
    x = noisy(3, 64, 64) * torch.tensor([1, 40, 1]).view(3, 1, 1)
    analysis = td.analyze(x.movedim(0, -1).numpy(), channel_axis=-1)
    assert analysis.color == "independent" and td.analyze(x, color="rgb").color == "rgb"
    close(td.denoise(x, analysis.profile), td.denoise(x), 1e-4)


def test_missing_saturated_and_hot_pixels_are_counted():
    x = noisy(64, 64, sigma=0.02).clamp(max=1)
    x[:2, :5], x[9, 9], x[30:33, 30:34], x[50, 50] = torch.nan, -1, 2, -9
    analysis = td.analyze(x, nodata=-1)
    assert (analysis.missing, analysis.saturated) == (11, 12) and 1 <= analysis.hot_pixels <= 5


def test_a_given_sigma_and_its_warning():
    analysis = td.analyze(photograph(), 25)
    assert (analysis.noise, analysis.sigma, analysis.profile) == ("white", 25, None)
    assert "give 0.098" in analysis.warnings[0] and analysis.warnings[0] in str(analysis)


def test_a_batch_a_volume_and_a_dask_array():
    x = td.add_noise(SMOOTH[:64, :64].expand(2, 1, -1, -1), [0.03, 0.1], seed=0)
    close(torch.tensor([one.sigma for one in td.analyze(x).images]), [0.03, 0.1], 0.01)
    assert td.analyze(x[:, 0], spatial_dims=3).profile.scales.shape == (1, 1, 2, 4)
    assert td.analyze(da.from_array(x[0].numpy(), 20)).sigma == pytest.approx(
        td.analyze(x[0]).sigma
    )


def test_the_command_line_shows_the_same(cli, tmp_path):
    np.save(path := tmp_path / "a.npy", x := NOISES["correlated"]().numpy())
    run = "run", path, "-o", tmp_path / "b.npy", "--overwrite"
    for words in (
        ["estimate", path],
        [*run, "--verbose"],
        [*run, "-v", "--method", "local-wiener"],
    ):
        report = cli(*words)[2]
        assert all(line in report for line in str(td.analyze(x)).splitlines())
    assert "noise:" not in cli(*run, "--option", "denoiser=mixed-prior-bayes")[2]
    assert np.array_equal(np.load(tmp_path / "b.npy"), td.denoise(x, denoiser=td.MixedPriorBayes()))


def test_a_sigma_map_is_sampled_with_a_dask_array():
    da = pytest.importorskip("dask.array")
    x = torch.rand(8, 2500).numpy()
    assert td.analyze(da.from_array(x, 500), 0 * x + 0.25).sigma == pytest.approx(0.25)
