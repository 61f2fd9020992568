import pytest
import safetensors.torch
import torch

import torchdenoise as td
from tests.catalogue import MODULES
from tests.support import ROOT, close, noisy


@pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
def test_every_module_is_unchanged_by_save_and_load(make, tmp_path):
    module, x = make(learnable=True), noisy(3, 16, 16)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.01 * torch.randn_like(parameter)
    td.save(module, tmp_path / "module.safetensors")
    loaded = td.load(tmp_path / "module.safetensors")
    assert torch.equal(loaded(x), module(x)) and repr(loaded) == repr(module)
    assert dict(loaded.named_parameters()).keys() == dict(module.named_parameters()).keys()


def test_nesting_sharing_dtype_and_a_learnable_psf_are_kept(tmp_path):
    shared = td.ModifiedWiener(sigma=[0.1, 0.2], learnable=("k",))
    sharpen = td.ForWaRD(torch.nn.Parameter(torch.rand(3, 3)))
    chain = td.Pipeline(shared, td.Pipeline(td.CycleSpin(shared), sharpen)).double()
    sharpen.requires_grad_(False)
    td.save(chain, tmp_path / "chain")
    loaded, x = td.load(tmp_path / "chain"), noisy(2, 1, 16, 16, dtype=torch.float64)
    assert loaded[0] is loaded[1][0].module and loaded[0].k.dtype == torch.float64
    assert [p.requires_grad for p in loaded.parameters()] == [True, False]
    assert torch.equal(loaded(x), chain(x))


def test_a_version_1_file_still_opens():
    chain = td.load(ROOT / "tests/fixtures/version-1.safetensors")
    expected = safetensors.torch.load_file(ROOT / "tests/fixtures/version-1-result.safetensors")
    close(chain(expected["input"]), expected["output"], 1e-5)
    assert chain[1].module.threshold.shape == (2, 3) and chain[1].module.threshold.requires_grad


def test_errors_describe_the_invalid_file(tmp_path):
    path = tmp_path / "file"
    td.save(td.LocalWiener(), path)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-3], "cut short"),
        (b"", "cut short"),
        (b"\x89PNG and so on", "no safetensors"),
        (safetensors.torch.save({"weight": torch.ones(1)}), "not written by torchdenoise"),
        (whole.replace(b'"version":"1"', b'"version":"2"'), "version 2.*Upgrade"),
        (whole.replace(b"LocalWiener", b"LaterWiener"), "newer.*LaterWiener"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            td.load(path)
    with pytest.raises(FileNotFoundError):
        td.load(tmp_path / "missing")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(TypeError, match="ReLU"):
        td.save(td.Pipeline(torch.nn.ReLU()), path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        td.save(td.LocalWiener(), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_shared_psf_stays_shared(tmp_path):
    psf = torch.nn.Parameter(torch.rand(3, 3))
    td.save(td.Pipeline(td.ForWaRD(psf), td.WienerDeconvolution(psf)), tmp_path / "chain")
    first, second = td.load(tmp_path / "chain")
    assert first.psf is second.psf and torch.equal(first.psf, psf)
