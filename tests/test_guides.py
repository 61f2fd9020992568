"""The code of each guide runs without a warning, and every file that it writes is right."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchdenoise as td
from tests.guides import run_guide
from tests.support import ROOT, aligned_gain, psf_similarity

pytestmark = [
    pytest.mark.usefixtures("in_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]


def read(name):
    if name.endswith(".tif"):
        return torch.tensor(tifffile.imread(name).astype("f4"))
    return torch.tensor(np.atleast_3d(np.array(Image.open(name), "f4"))).movedim(-1, 0)


@pytest.fixture
def follow(cli):
    def command(*words):
        status, _, errors = cli(*words)
        assert status == 0 and "warning" not in errors, errors

    return lambda name: run_guide(name, command)


def gains(truth, source, *names):
    """Those of the command's files. The Python code must have written the same."""
    for name in names:
        twin = name.replace(".", "-python.")
        assert (read(name) - read(twin)).square().mean().sqrt() < 1
    errors = [(read(name) - truth).square().mean() for name in (source, *names)]
    return [10 * torch.log10(errors[0] / error) for error in errors[1:]]


def test_every_guide_has_a_test():
    assert all(f"test_{page.stem}" in globals() for page in ROOT.glob("docs/guides/*.md"))


def test_photograph(follow):
    full, grainy = gains(follow("photograph")["truth"], "photo.png", "clean.png", "grain.png")
    assert full > 6 and 3 < grainy < full


@pytest.mark.thorough
def test_microscope(follow):
    names = follow("microscope")
    assert gains(names["light"], "stack.tif", "denoised.tif")[0] > 10
    denoised, sharp = gains(names["truth"], "stack.tif", "denoised.tif", "sharp.tif")
    assert sharp > denoised + 2


@pytest.mark.thorough
def test_blur(follow):
    truth = follow("blur")["truth"]
    _, known = gains(truth, "shaken.png", "estimated.png", "known.png")
    assert known > 7
    assert aligned_gain(read("estimated.png")[1], read("shaken.png")[1], truth[1]) > 4
    assert psf_similarity(read("psf.png")[0], td.psf.motion(13, 30)) > 0.9


def test_layer(follow):
    names = follow("layer")
    truth, untuned = names["truth"], td.MixedPriorBayes()(read("new.png"))
    assert gains(truth, "new.png", "tuned.png")[0] > 3
    assert td.psnr(read("tuned.png")[0], truth, 255) > td.psnr(untuned[0], truth, 255) + 2
    assert torch.equal(names["restored"](names["batch"]), names["model"](names["batch"]))
    assert not list(names["restored"][0].parameters())
    before = td.load("tuned-python.safetensors").state_dict()
    after = torch.load(Path("model.pt"), weights_only=True)
    assert any(not torch.equal(value, after[f"0.{key}"]) for key, value in before.items())
