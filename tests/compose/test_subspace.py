import dask.array as da
import numpy as np
import pytest
import tifffile
import torch

import torchdenoise as td
from tests.support import close, estimate_may_be_doubtful, photograph, solids
from torchdenoise.preprocess.principal_components import _eigenvectors, measure_basis

MAPS = torch.stack([photograph(96, 96, name) for name in ("camera", "ascent", "aero")])
FAST = td.Subspace(td.MixedPriorBayes())
pytestmark = estimate_may_be_doubtful


def cube(bands=32, maps=MAPS):
    return torch.tensordot(torch.rand(bands, len(maps)), maps, 1) / 2


def test_the_rank_and_each_bands_noise_are_found():
    sigma = 0.01 + 0.04 * torch.rand(32, 1, 1)
    basis = measure_basis(td.add_noise(cube(), sigma)[None], None)
    assert basis.rank() == 3 + 1 and basis.related.all()
    close(basis.sigma[0] / sigma, torch.ones_like(sigma), 0.05)


def test_with_no_spatial_denoising_it_is_the_truncated_svd():
    x = td.add_noise(cube(), 0.05).double().numpy()
    mean = x.mean((1, 2), keepdims=True)
    u, s, v = np.linalg.svd((x - mean).reshape(32, -1), full_matrices=False)
    result = td.Subspace(torch.nn.Identity(), rank=3)(torch.tensor(x), 0.05)
    close(result, ((u[:, :3] * s[:3]) @ v[:3]).reshape(x.shape) + mean, 1e-9)


def test_denoise_detects_correlated_bands_and_can_be_overruled():
    x = td.add_noise(clean := cube(), 0.05)
    assert td.analyze(x).color == "spectral" and td.analyze(x[:7]).color == "independent"
    result, apart = td.denoise(x), td.denoise(x, color="independent")
    assert (result - clean).norm() < 0.6 * (apart - clean).norm()
    close(td.AutoDenoiser(color="spectral")(x), result)
    close(td.denoise(x, td.analyze(x).profile), result)
    assert torch.equal(td.denoise(x, strength=0), x)


@pytest.mark.parametrize("contrast", [1, 0.05])
def test_an_unrelated_channel_affects_no_other(contrast):
    x, results = td.add_noise(cube(), 0.05), []
    for turns in (1, 2):
        own = td.add_noise(contrast * (MAPS[0].rot90(turns) > 0.5).float(), 0.05)
        results.append(FAST(torch.cat([x, own[None]]), 0.05))
        close(results[-1][-1], td.MixedPriorBayes()(own, 0.05))
    close(results[0][:-1], results[1][:-1], 1e-4)


def test_many_unrelated_channels_are_kept_apart():
    spots = td.psf.blur((torch.rand(10, 96, 96) < 0.003).float(), td.psf.gaussian(2.0))
    assert td.analyze(td.add_noise(10 * spots, 0.05)).color == "independent"


@pytest.mark.parametrize(("side", "contrast"), [(1, 3), (3, 1)])
def test_a_small_object_with_its_own_spectrum_survives(side, contrast):
    clean, spectrum = cube(), contrast * 0.05 * torch.randn(32).sign()
    marked = clean.clone()
    marked[:, 40 : 40 + side, 50 : 50 + side] += spectrum[:, None, None]
    found = (FAST(td.add_noise(marked, 0.05)) - clean)[:, 40 + side // 2, 50 + side // 2]
    assert found @ spectrum > 0.7 * spectrum @ spectrum


def test_noise_that_the_bands_share_is_still_removed():
    x = (clean := cube(12)) + 0.05 * torch.randn(96, 96) + 0.005 * torch.randn(12, 96, 96)
    assert (td.denoise(x) - clean).norm() < 0.7 * (x - clean).norm()


def test_the_eigenvectors_have_exact_and_finite_derivatives():
    root = torch.randn(1, 4, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda a: _eigenvectors(a @ a.mT)[1], root)
    repeated = torch.eye(4)[None].requires_grad_()
    _eigenvectors(repeated)[1].pow(3).sum().backward()
    assert repeated.grad.isfinite().all()


@pytest.mark.parametrize("dims", [2, 3])
def test_tiles_and_dask_agree_with_the_whole(dims):
    maps = MAPS if dims == 2 else torch.stack([volume := solids(20, 40, 40), volume.flip(0)])
    x, inner = td.add_noise(cube(12, maps), 0.05), td.LocalWiener(3, spatial_dims=dims)
    close(td.Tiled(td.Subspace(inner), 24)(x), td.Subspace(inner)(x))
    options = {"denoiser": inner, "spatial_dims": dims}
    assert td.analyze(x, spatial_dims=dims).color == "spectral"
    lazy = td.denoise(da.from_array(x.numpy(), (4, *[10] * (dims - 2), 32, 32)), **options)
    close(td.denoise(x, **options), lazy.compute(), 1e-4)


def test_the_command_line_treats_the_bands_of_a_file_together(cli, tmp_path):
    x = td.add_noise(cube(12), 0.05)
    tifffile.imwrite(
        tmp_path / "a.tif", x.numpy(), photometric="minisblack", planarconfig="separate"
    )
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif")[0] == 0
    close(td.denoise(x), tifffile.imread(tmp_path / "b.tif"), 1e-4)
