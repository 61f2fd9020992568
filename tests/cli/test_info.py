import os
import subprocess
import sys
from unittest.mock import Mock

import numba
import pytest
import tifffile
import torch

import torchdenoise as td
from tests.support import noisy
from torchdenoise.backend.cache import cache_folder
from torchdenoise.denoisers import mixed_prior_kernel


def test_version(cli):
    assert cli("--version") == (0, f"torchdenoise {td.__version__}\n", "")


def test_info_names_versions_devices_threads_and_the_cache(cli, three_threads):
    status, out, _ = cli("info")
    rows = {line[:14].strip(): line[14:] for line in out.splitlines()}
    assert status == 0 and rows["numba"] == numba.__version__ and rows["threads"] == "3"
    assert torch.__version__.startswith(rows["torch"]) and rows["devices"].startswith("cpu")
    assert rows["cache folder"] == str(cache_folder())


def test_compiling_without_kernels_is_an_error_that_says_why(cli, monkeypatch):
    monkeypatch.setenv("TORCHDENOISE_KERNELS", "0")
    status, out, err = cli("info", "--compile")
    assert status == 1 and "off (TORCHDENOISE_KERNELS is 0)" in out and "are off" in err


@pytest.mark.thorough
def test_nothing_is_compiled_after_the_cache_was_filled(tmp_path):
    def cached_after(*args):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = sys.executable, "-m", "torchdenoise", *args
        subprocess.run(command, env=environment, cwd=tmp_path, check=True)
        return set(tmp_path.glob("cache/*/*.nbc"))

    filled = cached_after("info", "--compile")
    photograph = (noisy(3, 301, 400).clamp(0, 1) * 255).byte().movedim(0, -1)
    tifffile.imwrite(tmp_path / "a.tif", photograph.numpy())
    tifffile.imwrite(tmp_path / "b.tif", noisy(9, 50, 61).numpy())
    assert cached_after("run", "a.tif", "-o", "1.tif") == filled
    assert cached_after("deblur", "a.tif", "-o", "2.tif", "--psf", "disk:3") == filled
    assert cached_after("run", "b.tif", "-o", "3.tif", "--spatial-dims", "3") == filled


@pytest.fixture
def two_methods(monkeypatch):
    methods = {"median": td.MedianFilter(), "mixed-prior": td.MixedPriorBayes(learnable=True)}
    monkeypatch.setattr("torchdenoise.cli.check.default_modules", lambda **_: list(methods.items()))


def verdicts(out):
    return [line.split("|")[-2].strip() for line in out.splitlines() if line.startswith("|")][2:]


def test_check_prints_a_table(cli, two_methods):
    status, out, _ = cli("info", "--check")
    assert status == 0 and verdicts(out) == ["ok", "ok"] and "2 of 2 agree" in out


@pytest.mark.parametrize("name", ["mixed_prior_residual", "mixed_prior_residual_gradients"])
def test_check_finds_a_wrong_result_and_a_wrong_gradient(name, cli, two_methods, monkeypatch):
    kernel = getattr(mixed_prior_kernel, name)

    def wrong(*arguments):
        found = kernel(*arguments)
        return 1.05 * found if torch.is_tensor(found) else [1.05 * found[0], *found[1:]]

    monkeypatch.setattr(mixed_prior_kernel, name, wrong)
    status, out, _ = cli("info", "--check")
    assert status == 1 and verdicts(out) == ["ok", "MISMATCH"]


def test_check_reports_a_method_that_raises_and_goes_on(cli, two_methods, monkeypatch):
    monkeypatch.setattr(td.MedianFilter, "to", Mock(side_effect=RuntimeError("not on this device")))
    status, out, _ = cli("info", "--check")
    assert status == 1 and verdicts(out) == ["FAILED: RuntimeError: not on this device", "ok"]


def test_a_device_must_exist_and_needs_check(cli):
    assert "is not available" in cli("info", "--check", "--device", "cuda:99")[2]
    assert "give --check" in cli("info", "--device", "cuda")[2]


@pytest.mark.thorough
def test_every_method_passes_the_check(cli):
    status, out, _ = cli("info", "--check")
    assert status == 0 and len(verdicts(out)) > 40
