"""`torchdenoise deblur` without a PSF."""

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import aligned_gain, photograph, psf_similarity, shaken
from torchdenoise.io.psf import WRITTEN_SUFFIXES, read_psf, write_psf


def write(path, x):
    Image.fromarray((255 * x).round().clamp(0, 255).byte().numpy()).save(path)


def read(path):
    return torch.tensor(np.array(Image.open(path))) / 255


def test_the_psf_is_estimated_and_can_be_saved_and_used_again(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, truth, psf = shaken()
    write("in.png", y)
    status, _, errors = cli("deblur", "in.png", "-o", "out.png", "--save-psf", "psf.csv")
    assert status == 0 and "warning" not in errors
    assert aligned_gain(read("out.png"), y, truth) > 4
    assert psf_similarity(torch.tensor(np.loadtxt("psf.csv", delimiter=",")), psf) > 0.9
    assert cli("deblur", "in.png", "-o", "again.png", "--psf", "psf.csv")[0] == 0
    assert (read("again.png") - read("out.png")).abs().max() < 0.01


def test_a_sharp_image_is_copied_with_a_note(cli, tmp_path):
    write(tmp_path / "in.png", photograph())
    words = tmp_path / "in.png", "-o", tmp_path / "out.png", "--save-psf", tmp_path / "psf.npy"
    status, _, errors = cli("deblur", *words)
    assert status == 0 and "no blur was found" in errors and np.load(words[-1]).size > 1
    assert torch.equal(read(tmp_path / "out.png"), read(tmp_path / "in.png"))


@pytest.mark.parametrize("suffix", WRITTEN_SUFFIXES)
def test_a_saved_psf_reads_back(suffix, tmp_path):
    psf = shaken()[2].numpy()
    write_psf(tmp_path / f"psf{suffix}", psf)
    found = read_psf(tmp_path / f"psf{suffix}", 2, print)[0]
    np.testing.assert_allclose(np.squeeze(found / np.sum(found)), psf, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.png --psf disk:2 --save-psf psf.csv", "leave out --psf"),
        ("in.png --save-psf psf.jpg", "must end in"),
        ("in.png --save-psf in.png", "never overwritten"),
        ("in.png --save-psf out.png", "must not be the output"),
        (". --save-psf psf.csv", "single input file"),
        ("in.png --spatial-dims 3", "give --psf"),
    ],
)
def test_a_mistake_stops_the_run_before_it_writes(words, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("in.png", photograph(16, 16))
    status, _, errors = cli("deblur", *words.split(), "-o", "out.png")
    assert status == 1 and message in errors and len(list(tmp_path.iterdir())) == 1
