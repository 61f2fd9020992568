"""The scripts that fit the shipped parameters."""

from contextlib import suppress

import numpy as np
import pytest
import pywt.data
import safetensors.torch
import torch
from PIL import Image

import torchdenoise as td
from tests.support import ROOT
from torchdenoise.noise.features import describe_blocks


@pytest.fixture(autouse=True)
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "training")


def test_simulated_examples_hold_the_true_noise_and_give_a_gradient(tmp_path):
    pytest.importorskip("cv2")
    from noise_estimator import _TAPS, examples_of, loss_of
    from simulator import Photographs, expose
    from simulator.chance import Chance

    Image.fromarray(pywt.data.camera()).save(tmp_path / "a.png")
    photographs = Photographs(tmp_path)
    exposures = [expose(Chance(seed), photographs, 64, False) for seed in range(24)]
    examples = examples_of(exposures)
    shares = torch.tensor([3 / 4, 3 / 16, 3 / 64, 1 / 64])
    variances = examples.noise.float().mean((1, 3, 4, 5)) @ shares
    unit = describe_blocks(
        torch.tensor(np.stack([e.first for e in exposures])).movedim(-1, 1), _TAPS
    ).level
    variances = variances * unit.flatten()
    expected = [np.mean((e.first - e.second) ** 2) / 2 for e in exposures]
    # The four scales leave out the coarsest noise, of which a camera may have much.
    np.testing.assert_allclose(variances, expected, rtol=0.5)
    assert np.isclose(variances, expected, rtol=0.1, atol=0).mean() > 0.8
    network = td.AutoDenoiser().estimator
    network.colour.first.affine.requires_grad_()
    loss_of(network, examples).backward()
    assert (
        network.colour.first.affine.grad.isfinite().all() and network.colour.first.affine.grad.any()
    )


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("torchdenoise/**/*.safetensors")), ids=lambda f: f.stem
)
def test_each_file_of_weights_says_how_it_was_trained(file):
    with safetensors.safe_open(file, "pt") as weights:
        record = weights.metadata()
    assert set(record) == {"command", "commit", "steps"} and "dirty" not in record["commit"]
    assert (ROOT / record["command"].split()[1]).is_file()


def test_a_run_resumes_its_own_checkpoint_and_no_other(tmp_path, monkeypatch):
    import loop

    def run(start, stop_at=None):
        module, seen = torch.nn.Linear(2, 2, bias=False), []
        torch.nn.init.constant_(module.weight, start)

        def loss_at(step):
            if step == stop_at:
                raise KeyboardInterrupt
            seen.append(step)
            return module.weight.square().sum()

        with suppress(KeyboardInterrupt):
            loop.fit(module, loss_at, 4, 0.01, tmp_path / "part.pt", tmp_path / "weights")
        return seen

    monkeypatch.setattr(loop, "_CHECK_EVERY", 2)
    assert run(5.0, stop_at=3) == [1, 2]
    assert run(1.0) == run(1.0) == [1, 2, 3, 4]  # From another start, and after a finished run.
    assert abs(safetensors.torch.load_file(tmp_path / "weights")["weight"] - 1).max() < 0.1
    assert run(5.0) == [3, 4] and not list(tmp_path.glob("*.pt"))
