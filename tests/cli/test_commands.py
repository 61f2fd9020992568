import numpy as np
import torch
from PIL import Image
from typer.testing import CliRunner

import torchdenoise as td
from tests.support import noisy
from torchdenoise.cli.commands import app
from torchdenoise.cli.methods import DENOISERS


def test_run_denoises_a_file_and_overwrites_nothing(tmp_path):
    pixels = (noisy(3, 32, 32).clamp(0, 1) * 255).byte()
    source, output = tmp_path / "in.png", tmp_path / "out.png"
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(source)
    words = ["run", str(source), "-o", str(output), "--method", "local-wiener", "--sigma", "25"]
    assert CliRunner().invoke(app, words).exit_code == 0
    result = torch.tensor(np.array(Image.open(output))).movedim(-1, 0)
    assert torch.equal(result, td.LocalWiener()(pixels, 25))
    assert CliRunner().invoke(app, words).exit_code == 1


def test_demo_reports_every_method_and_draws(tmp_path):
    result = CliRunner().invoke(app, ["demo", "-o", str(tmp_path / "demo.png")])
    lines = [line.split() for line in result.output.splitlines() if " dB" in line]
    scores = {words[0]: float(words[words.index("dB") - 1]) for words in lines}
    assert all(scores[name] > scores["noisy"] + 2 for name in DENOISERS)
    assert Image.open(tmp_path / "demo.png").width > 1000
