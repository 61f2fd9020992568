"""What release 0.1.0 stored still opens, whole, and gives the results that it gave then."""

import pickle
import zipfile

import pytest
import safetensors.torch
import torch

import torchdenoise as td
from tests.catalogue import DEBLURRERS, MODULES
from tests.support import ROOT, close

ARCHIVE = zipfile.ZipFile(ROOT / "tests/fixtures/release-0.1.0.zip")
NAMES = sorted({name.split("/")[0] for name in ARCHIVE.namelist() if "/" in name})


def from_pickle(name, _):
    return pickle.loads(ARCHIVE.read(f"{name}/module.pickle"))


def from_file(name, folder):
    return td.load(ARCHIVE.extract(f"{name}/module.safetensors", folder))


def from_state_dict(name, _):
    tensors = safetensors.torch.load(ARCHIVE.read(f"{name}/module.safetensors"))
    state = {k.removeprefix("state."): v for k, v in tensors.items() if k.startswith("state.")}
    module = MODULES[name]()
    module.load_state_dict(state, strict=True)
    return module


@pytest.mark.parametrize("opened", [from_pickle, from_file, from_state_dict])
@pytest.mark.parametrize("name", NAMES)
@torch.no_grad()
def test_results_are_as_they_were(name, opened, tmp_path):
    module = opened(name, tmp_path)
    x, noise_map, profile = pickle.loads(ARCHIVE.read("inputs.pickle"))
    sigmas = {"blind": None, "told": 0.1, "map": noise_map, "profile": profile}
    for kind, result in safetensors.torch.load(ARCHIVE.read(f"{name}/results.safetensors")).items():
        # Each release measures the noise as best it can, and 0.1.0 deblurred by a map's mean.
        if (name, kind) == ("auto", "blind") or (name in DEBLURRERS and kind != "told"):
            continue
        close(module(x, sigmas[kind])[..., ::2, ::2], result, 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_an_old_pickle_is_a_whole_module_of_today(name, tmp_path):
    old, new = from_pickle(name, tmp_path), from_file(name, tmp_path)
    assert repr(old) == repr(new)
    torchs = vars(torch.nn.Module()).keys()
    for (_, before), (_, now) in zip(*(sorted(m.named_modules()) for m in (old, new)), strict=True):
        assert vars(before).keys() - torchs == vars(now).keys() - torchs
    td.save(old, tmp_path / "again")
    torch.testing.assert_close(td.load(tmp_path / "again").state_dict(), new.state_dict())
