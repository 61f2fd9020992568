"""The code in the README and the docs runs, denoises, and describes the code as it is."""

import re
import shlex

import numpy as np
import pydicom
import pydicom.data
import pytest
import tifffile
import torch
from PIL import Image

import torchdenoise as td
from tests.support import ROOT, photograph

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
RECIPES = ROOT / "docs/scientific-formats.md"


def blocks(language):
    found = [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        if page != RECIPES and page.parent.name != "guides"
        for number, code in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        )
        if language == "python" or "\ntorchdenoise " in f"\n{code}"
    ]
    return pytest.mark.parametrize("code", found)


@blocks("python")
def test_each_example_runs_and_raises_the_psnr(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = photograph(96, 96).expand(3, -1, -1)
    names = {"torch": torch, "td": td, "clean": clean, "noisy": td.add_noise(clean, 0.1, seed=0)}
    exec(code, names)
    if "result" in names:
        before, after = (td.psnr(names[name], names["clean"]) for name in ("noisy", "result"))
        assert (after > before + 2).all()


def test_the_dicom_recipe_denoises_and_keeps_the_header(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = (photograph(64, 80) * 2000 + 500).short()
    image = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm", download=False))
    image.set_pixel_data(td.add_noise(clean, 100, seed=0).numpy(), "MONOCHROME2", 13)
    image.save_as("slice.dcm")
    for code in re.findall(r"```python\n(.*?)```", RECIPES.read_text("utf-8"), re.S):
        exec(code, {"td": td, "__name__": "recipe"})  # The cluster has a test of its own.
    written = pydicom.dcmread("slice-clean.dcm")
    assert written.PatientID == image.PatientID
    assert np.std(written.pixel_array - clean.numpy()) < 60


@blocks("sh")
def test_each_command_runs(code, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = (photograph(32, 32) * 255).byte()
    names = (
        "photos/a.png",
        "more/b.png",
        "noisy/a.png",
        "truth/a.png",
        "scan.tif",
        "photo.jpg",
        "shaken.png",
    )
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(td.add_noise(clean, 0 if "truth" in name else 10, seed=0).numpy()).save(
            name
        )
    tifffile.imwrite("stack.tif", td.add_noise(clean.expand(5, -1, -1), 10, seed=0).numpy())
    for line in code.splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "torchdenoise":
            assert cli(*words)[0] == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
