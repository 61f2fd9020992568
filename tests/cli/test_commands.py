import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchdenoise as td
from tests.catalogue import MODULES
from tests.support import photograph
from torchdenoise.cli.methods import DEBLURRERS, DENOISERS, FOR_WHITE_NOISE

CLEAN = (photograph(96, 96) * 255).round().byte()


def load(path):
    return torch.tensor(np.array(Image.open(path)))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(CLEAN.numpy()).save("clean.png")
    Image.fromarray(td.add_noise(CLEAN, 15, seed=0).numpy()).save("noisy.png")


def test_help_does_not_import_torch():
    args = [sys.executable, "-X", "importtime", "-m", "torchdenoise", "run", "--help"]
    result = subprocess.run(args, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and not {"torch", "numpy"} & imported


def test_run_defaults_to_denoise_and_takes_options(cli, folder):
    cli("run", "noisy.png", "-o", "a.png")
    assert torch.equal(load("a.png"), td.denoise(load("noisy.png")))
    options = "--option", "window=3", "--option", "variant=pm1", "--sigma", 15
    cli("run", "noisy.png", "-o", "b.png", "--method", "modified-wiener", *options)
    assert torch.equal(load("b.png"), td.ModifiedWiener(3, variant="pm1")(load("noisy.png"), 15))


def test_run_takes_the_kind_of_noise(cli, folder):
    _, _, errors = cli("run", "noisy.png", "-o", "a.png", "--noise", "rician", "--verbose")
    assert torch.equal(load("a.png"), td.denoise(load("noisy.png"), noise="rician"))
    assert "noise: rician" in errors


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("--noise", "pink"), "'speckle'"),
        (("--noise", "speckle", "--method", "local-wiener"), "denoiser=local-wiener"),
        (("--method", "magic"), "local-wiener"),
        (("--option", "window=3"), "auto has strength"),
        (("--method", "local-wiener", "--option", "window=4"), "window must be odd"),
        (("--model", "noisy.png"), "no safetensors"),
        (("--device", "abacus"), "--device abacus"),
        (("--format", "gif"), "--format"),
    ],
)
def test_errors_name_the_invalid_option(args, message, cli, folder):
    status, _, errors = cli("run", "noisy.png", "-o", "out", *args)
    assert status == 1 and message in errors


@pytest.mark.parametrize("truth", [(), ("--clean", "clean.png"), ("--clean", "second.png")])
def test_fit_then_run_the_model(truth, cli, folder):
    Image.fromarray(td.add_noise(CLEAN, 15, seed=1).numpy()).save("second.png")
    method = "--method", "wavelet-threshold", "--option", "threshold=universal"
    assert (
        "threshold_gain"
        in cli("fit", "noisy.png", "-o", "model", "--steps", 30, *method, *truth)[1]
    )
    cli("run", "noisy.png", "-o", "tuned.png", "--model", "model")
    cli("run", "noisy.png", "-o", "untuned.png", *method)
    assert td.psnr(load("tuned.png"), CLEAN) > td.psnr(load("untuned.png"), CLEAN) + 3


@pytest.mark.parametrize("method", DEBLURRERS)
def test_deblur(method, cli, folder):
    psf = td.psf.motion(9, 30)
    Image.fromarray(td.psf.blur(CLEAN, psf).numpy()).save("blurred.png")
    np.savetxt("psf.csv", psf, delimiter=",")
    for name, given in (("a.png", "psf.csv"), ("b.png", "motion:9,30")):
        cli("deblur", "blurred.png", "-o", name, "--psf", given, "--method", method)
        assert td.psnr(load(name), CLEAN) > td.psnr(load("blurred.png"), CLEAN) + 3


def test_estimate_is_in_the_files_units(cli, folder):
    _, page, white, whole = cli("estimate", "noisy.png")[1].splitlines()[1].split("\t")
    assert page == "1" and [float(white), float(whole)] == pytest.approx([15, 15], rel=0.15)


def test_methods_lists_every_module_except_wrappers(cli):
    listed = {kind for kind, _ in (DENOISERS | DEBLURRERS).values()}
    wrappers = {"Pipeline", "CycleSpin", "Tiled", "VarianceStabilized", "Subspace"}
    assert listed | wrappers == {type(make()).__name__ for make in MODULES.values()}
    assert "window=5" in cli("methods")[1]


def test_compare_draws_and_overwrites_nothing(cli, folder):
    assert cli("compare", "noisy.png")[0] == 0 and Image.open("comparison.png").width == 1600
    assert "--overwrite" in cli("compare", "noisy.png")[2]
    assert "is an input" in cli("compare", "noisy.png", "-o", "noisy.png", "--overwrite")[2]


def test_demo_reports_every_method_and_draws(cli, folder):
    lines = [line.split() for line in cli("demo")[1].splitlines() if " dB" in line]
    scores = {fields[0]: float(fields[fields.index("dB") - 1]) for fields in lines}
    assert all(scores[name] > scores["noisy"] + 2 for name in FOR_WHITE_NOISE)
    assert Image.open("demo.png").width > 1000


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_suits_any_encoding(encoding, tmp_path):
    def run(*args):
        environment = os.environ | {"PYTHONIOENCODING": encoding}
        args = sys.executable, "-m", "torchdenoise", *args
        return subprocess.check_output(args, env=environment, cwd=tmp_path).decode(encoding)

    assert "needs no sigma" in run("methods") and "--sigma" in run("demo", "--help")


def test_estimate_escapes_unusual_file_names(cli, folder):
    os.mkdir("odd")
    os.chdir("odd")
    for name in ("=1+1.png", "a\tb\nc.png"):
        Image.fromarray(CLEAN.numpy()).save(name)
    rows = [line.split("\t") for line in cli("estimate", ".")[1].splitlines()[1:]]
    assert [row[0] for row in rows] == ["./=1+1.png", "a\\tb\\nc.png"]
    assert {len(row) for row in rows} == {4}


@pytest.mark.parametrize("psf", ["gaussian:100000", "disk:20000", "motion:1e9,30"])
def test_a_huge_psf_is_refused_at_once(psf, cli, folder):
    status, _, errors = cli("deblur", "noisy.png", "-o", "out", "--psf", psf)
    assert status == 1 and f"--psf {psf}" in errors and "at most" in errors


@pytest.mark.parametrize(
    "args", [("run",), ("deblur", "--psf", "disk:1", "--method", "wiener"), ("fit", "--steps", 1)]
)
def test_a_sigma_beyond_the_image_range_gives_a_warning(args, cli, folder):
    np.save("unit.npy", CLEAN.numpy() / 255)
    assert "give 0.098" in cli(*args, "unit.npy", "-o", "a.npy", "--sigma", 25)[2]
    assert "warning" not in cli(*args, "unit.npy", "-o", "b.npy", "--sigma", 0.1)[2]


def test_low_counts_give_a_warning_and_are_kept_as_floats(cli, folder):
    counts = torch.poisson(CLEAN / 500).byte().numpy()
    Image.fromarray(counts).save("counts.png")
    assert "--dtype float32" in cli("run", "counts.png", "-o", "a.png")[2]
    assert "warning" not in cli("run", "counts.png", "-o", "a.tif", "--dtype", "float32")[2]
    assert load("a.tif").sum() == pytest.approx(counts.sum(), rel=0.03)
    assert "TIFF can" in cli("run", "counts.png", "-o", "b.png", "--dtype", "float32")[2]
    assert "warning" not in cli("run", "noisy.png", "-o", "c.png")[2]


def test_a_measured_psf_is_corrected_or_rejected(cli, folder):
    psf = td.psf.gaussian(1.5)
    Image.fromarray(td.psf.blur(CLEAN, psf).numpy()).save("blurred.png")
    bead = 100 + 5e4 * np.pad(psf, (5, 30))
    Image.fromarray(np.random.default_rng(0).normal(bead, 2).astype("u2")).save("bead.tif")
    args = "deblur", "blurred.png", "-o", "a.png", "--method", "forward", "--psf"
    errors = cli(*args, "bead.tif")[2]
    assert "--psf bead.tif: the PSF has a background" in errors and "off centre" in errors
    assert td.psnr(load("a.png"), CLEAN) > td.psnr(load("blurred.png"), CLEAN) + 2
    np.save("dark.npy", 9000 - bead)
    status, _, errors = cli(*args, "dark.npy")
    assert status == 1 and "--psf dark.npy: the PSF is dark" in errors


def test_deblur_keeps_nodata_and_shows_tile_progress(cli, folder, monkeypatch):
    observed = td.add_noise(td.psf.blur(CLEAN.short(), td.psf.disk(2)), 1, seed=0)
    observed[40:50, 30:60] = -9999
    tifffile.imwrite("a.tif", observed.numpy(), extratags=[(42113, "s", 0, "-9999")])
    passes = []
    monkeypatch.setattr("torchdenoise.functional.deblurring._TILE", {2: 48})
    monkeypatch.setattr(
        "torchdenoise.cli.restore.over_tiles", lambda t, **_: passes.append(len(t)) or t
    )
    assert cli("deblur", "a.tif", "-o", "b.tif", "--psf", "disk:2", "--method", "forward")[0] == 0
    result, valid = torch.tensor(tifffile.imread("b.tif")), observed > -9999
    assert passes == [4] and torch.equal(result > -9999, valid)
    errors = [(x - CLEAN)[valid].float().std() for x in (result, observed)]
    assert errors[0] < 0.6 * errors[1]


def test_fit_says_which_loss_it_used_and_when_it_gained_nothing(cli, folder):
    status, out, errors = cli(
        "fit", "noisy.png", "-o", "model", "--method", "auto", "--loss", "distill"
    )
    assert status == 0 and "The loss was distill, as it was named" in out
    assert errors.startswith("warning: fit gained nothing")
