import os
import subprocess
import sys

import numba
import pytest
import tifffile
import torch

import torchdenoise as td
from tests.support import noisy
from torchdenoise.backend.cache import cache_folder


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
