import os
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support import noisy, torchrun
from torchdenoise.io.atomic import atomic_file

WIENER = "--method", "local-wiener"
COMMAND = sys.executable, "-m", "torchdenoise"


def save(path, size=24):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((noisy(size, size).clamp(0, 1) * 255).byte().numpy()).save(path)
    return path


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_a_folder_is_mirrored_and_bad_files_do_not_stop_the_rest(cli, tmp_path):
    for name in ("a.png", "deep/er/z.JPG"):
        save(tmp_path / name)
    (tmp_path / "broken.png").write_text("not an image")
    np.save(tmp_path / "waves.npy", np.full((6, 8, 8), "text"))
    (tmp_path / "notes.txt").write_text("hello")
    for _ in range(2):  # The second run must not take the first one's output as input.
        status, out, errors = cli("run", tmp_path, "-o", tmp_path / "out", *WIENER, "--overwrite")
        assert status == 1 and "2 written, 0 skipped, 2 failed, 1 passed over" in out
        assert "broken.png: the file is not an image" in errors and "not real numbers" in errors
        assert "Traceback" not in errors
        assert tree(tmp_path / "out").keys() == {"a.png", "deep/er/z.JPG"}


def test_existing_outputs_are_kept_skipped_or_overwritten(cli, tmp_path):
    save(tmp_path / "in/a.png"), save(tmp_path / "in/b.png")
    old = save(tmp_path / "out/a.png").read_bytes()
    args = "run", tmp_path / "in", "-o", tmp_path / "out", *WIENER
    status, _, errors = cli(*args)
    assert status == 1 and "--overwrite" in errors
    status, out, _ = cli(*args, "--skip-existing")
    assert status == 0 and "2 skipped" in out and tree(tmp_path / "out")["a.png"] == old
    assert cli(*args, "--overwrite")[0] == 0 and tree(tmp_path / "out")["a.png"] != old


def test_inputs_are_never_overwritten_and_never_share_an_output(cli, tmp_path):
    a, b = save(tmp_path / "in/a.png"), save(tmp_path / "in/a.tif")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    before = tree(tmp_path)
    for args, message in [
        ((a, "-o", a), "is an input"),
        ((a.parent, "-o", tmp_path / "link"), "is an input"),
        ((a, b, "-o", tmp_path / "out", "--format", "png"), "would both be written"),
        ((a, b, "-o", tmp_path / "one.png"), "must be a folder"),
        ((a, "-o", tmp_path / "a.gif"), "must end in"),
        ((tmp_path / "missing", "-o", tmp_path / "out"), "does not exist"),
    ]:
        status, _, errors = cli("run", *args, *WIENER, "--overwrite")
        assert status == 1 and message in errors
    assert tree(tmp_path) == before


def test_a_killed_run_leaves_no_partial_output_and_resumes(cli, tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", np.random.default_rng(0).random((300, 64, 64), "f"))
    args = ["run", tmp_path / "stack.tif", "-o", tmp_path / "out", "--skip-existing"]
    with subprocess.Popen([*COMMAND, *args], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(p.stat().st_size for p in tmp_path.glob("out/.*")):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -9 and not (tmp_path / "out/stack.tif").exists()
    assert cli(*args, *WIENER)[0] == 0
    assert tifffile.imread(tmp_path / "out/stack.tif").shape == (300, 64, 64)
    assert os.listdir(tmp_path / "out") == ["stack.tif"]


def test_only_its_own_abandoned_partial_files_are_cleared(cli, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/.download.partial").touch()
    with atomic_file(tmp_path / "out/a.png"), atomic_file(tmp_path / "out/other.png"):
        before = set(os.listdir(tmp_path / "out"))
        cli("run", save(tmp_path / "a.png"), "-o", tmp_path / "out", *WIENER)
        assert set(os.listdir(tmp_path / "out")) == before | {"a.png"}


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "pgm", "webp"])
def test_a_write_that_runs_out_of_space_leaves_no_file(suffix, cli, tmp_path):
    resource = pytest.importorskip("resource")
    source = save(tmp_path / f"a.{suffix}", 200)
    cli("run", source, "-o", tmp_path / "warm", *WIENER)  # So that the kernel cache is written.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        status, _, errors = cli("run", source, "-o", tmp_path / "out", *WIENER)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "too large" in errors and not os.listdir(tmp_path / "out")


@pytest.mark.thorough
def test_two_ranks_write_the_same_files_as_one_process(cli, tmp_path, monkeypatch):
    for index in range(5):
        save(tmp_path / f"in/{index}.png", 240)
    (tmp_path / "in/0 bad.png").write_text("A failure on one rank must not end the other.")
    cli("run", tmp_path / "in", "-o", tmp_path / "alone")
    launcher = [*torchrun(monkeypatch), *COMMAND[1:]]
    args = [*launcher, "run", tmp_path / "in", "-o", tmp_path / "shared"]
    shared = subprocess.run(args, capture_output=True, text=True, timeout=200)
    assert shared.returncode == 1 and "5 written, 0 skipped, 1 failed" in shared.stdout
    assert tree(tmp_path / "shared") == tree(tmp_path / "alone")
