"""What each release stored still opens, whole, and gives the results that it gave then."""

import pickle
import subprocess
import sys
import zipfile
from operator import attrgetter

import pytest
import safetensors.torch
import torch

import torchdenoise as td
from tests.catalogue import DEBLURRERS, QUICK_VOLUMES, RELEASED, VOLUMES
from tests.support import ROOT, close, photograph

ARCHIVES = {
    v: zipfile.ZipFile(ROOT / f"tests/fixtures/release-{v}.zip")
    for v in ("0.1.0", "0.2.0", "0.3.0")
}
CORRECTED = safetensors.torch.load_file(ROOT / "tests/fixtures/corrected.safetensors")
stored = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.thorough] * is_slow)
        for release, archive in ARCHIVES.items()
        for name in sorted({name.split("/")[0] for name in archive.namelist() if "/" in name})
        for is_slow in [name in VOLUMES and name not in QUICK_VOLUMES]
    ],
)


def from_pickle(release, name, _):
    return pickle.loads(ARCHIVES[release].read(f"{name}/module.pickle"))


def from_file(release, name, folder):
    return td.load(ARCHIVES[release].extract(f"{name}/module.safetensors", folder))


def from_state_dict(release, name, _):
    tensors = safetensors.torch.load(ARCHIVES[release].read(f"{name}/module.safetensors"))
    state = {k.removeprefix("state."): v for k, v in tensors.items() if k.startswith("state.")}
    module = (RELEASED | VOLUMES)[name]()
    module.load_state_dict(state, strict=True)
    return module


def has_been_corrected(release, name, kind):
    # Each release measures the noise as best it can, and 0.1.0 deblurred by a map's mean.
    module = (RELEASED | VOLUMES)[name]()
    if kind == "blind":
        return release < "0.3.0" and isinstance(module, td.AutoDenoiser | td.Deblurrer)
    return release == "0.1.0" and name in DEBLURRERS and kind != "told"


def squared_error(result, x):
    return (result - photograph(*x.shape[-2:])[::2, ::2]).square().mean()


@pytest.mark.parametrize("opened", [from_pickle, from_file, from_state_dict])
@stored
@torch.no_grad()
def test_results_are_as_they_were(release, name, opened, tmp_path):
    module, archive = opened(release, name, tmp_path), ARCHIVES[release]
    inputs = "inputs-3d.pickle" if name in VOLUMES else "inputs.pickle"
    x, noise_map, profile = pickle.loads(archive.read(inputs))
    sigmas = {"blind": None, "told": 0.1, "map": noise_map, "profile": profile}
    for kind, result in safetensors.torch.load(archive.read(f"{name}/results.safetensors")).items():
        if has_been_corrected(release, name, kind):
            continue
        actual = module(x, sigmas[kind])[..., ::2, ::2]
        # Since 0.3.0, the learned method allows for noise that slices share, and plug-and-play
        # fits its noise model to the profile itself.
        merges_slices = name in ("learned-3d", "auto-3d")
        is_refitted = name.startswith("plug-and-play") and kind == "profile"
        if release < "0.3.0" and (merges_slices or is_refitted):
            assert (actual - result).square().mean().sqrt() < 0.004  # The noise has σ = 0.1.
        else:
            close(actual, CORRECTED.get(f"{release}/{name}/{kind}", result), 1e-6)
        if merges_slices or is_refitted:
            assert squared_error(actual, x) < 1.023 * squared_error(result, x)  # This is 0.1 dB.


@stored
def test_an_old_pickle_is_a_whole_module_of_today(release, name, tmp_path):
    old, new = from_pickle(release, name, tmp_path), from_file(release, name, tmp_path)
    assert repr(old) == repr(new) and old.spatial_dims == (3 if name in VOLUMES else 2)
    torchs = vars(torch.nn.Module()).keys()
    for (_, before), (_, now) in zip(*(sorted(m.named_modules()) for m in (old, new)), strict=True):
        assert vars(before).keys() - torchs == vars(now).keys() - torchs
    td.save(old, tmp_path / "again")
    torch.testing.assert_close(td.load(tmp_path / "again").state_dict(), new.state_dict())


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_pickled_functions_and_classes_are_those_of_today(release):
    names = pickle.loads(ARCHIVES[release].read("names.pickle"))
    assert len(names) > 45 and all(found is attrgetter(name)(td) for name, found in names.items())


@pytest.mark.parametrize("opened", [from_pickle, from_file])
def test_the_default_denoiser_of_a_stored_deblurrer_follows_its_color(opened, tmp_path):
    module = opened("0.2.0", "plug-and-play-default", tmp_path)
    module.color = "independent"
    assert module.denoiser.color == "independent"


def test_a_deblurrer_still_counts_as_a_denoiser_and_old_paths_import():
    assert isinstance(td.ForWaRD([[1]]), td.Denoiser) and td.Denoiser not in td.ForWaRD.__mro__
    code = "import pickle; print(pickle.loads(b'ctorchdenoise.pictures.denoising\\ndenoise\\n.'))"
    assert "function denoise" in subprocess.check_output([sys.executable, "-c", code], text=True)
