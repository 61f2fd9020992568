import numpy as np
import pytest
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph
from torchdenoise.compose.cycle_spin import spread_shifts


def test_sigma_goes_to_the_first_stage_only():
    first, second, x = td.LocalWiener(), td.WaveletThreshold(), noisy(32, 32)
    close(td.Pipeline(first, second)(x, 0.1), second(first(x, 0.1)))
    close(td.Pipeline(first, td.WaveletThreshold(sigma=0.02))(x), second(first(x), 0.02))
    close(td.Pipeline(first, torch.nn.ReLU())(x), first(x).relu())
    with pytest.raises(TypeError, match="stages"):
        td.Pipeline([first, second])


def test_shifts_cover_every_phase():
    for side in (2, 4, 8):
        assert {(i % side, j % side) for i, j in spread_shifts(side**2)} == set(
            np.ndindex(side, side)
        )


def test_cycle_spinning_over_all_shifts_is_the_swt_in_one_batch():
    inner, calls, x = td.WaveletThreshold(1.5, wavelet="db2", levels=2), [], noisy(64, 64)
    inner.register_forward_hook(lambda _, inputs, __: calls.append(len(inputs[0])))
    swt = td.WaveletThreshold(1.5, wavelet="db2", levels=2, transform="swt")
    close(td.CycleSpin(inner, 16)(x, 0.1)[12:-12, 12:-12], swt(x, 0.1)[12:-12, 12:-12])
    assert calls == [16]


def test_wrappers_keep_a_zero_sigma_exact_and_refuse_other_modules():
    x = noisy(3, 16, 16)
    for wrap in (td.CycleSpin, td.VarianceStabilized):
        assert torch.equal(wrap(td.LocalWiener())(x, 0), x)
        with pytest.raises(TypeError, match="module must be"):
            wrap(td.LocalWiener)


@pytest.mark.parametrize("known", [{}, {"gain": 0.05}, {"gain": 0.05, "read_noise": 0.01}])
def test_stabilising_beats_treating_shot_noise_as_uniform(known):
    clean, inner = photograph(256, 256), td.MixedPriorBayes()
    x = td.add_noise(clean, 0.01, "poisson-gaussian", gain=0.05, seed=0)
    assert td.psnr(td.VarianceStabilized(inner, **known)(x), clean) > td.psnr(inner(x), clean) + 1


def test_invalid_settings_and_submodules_raise():
    with pytest.raises(ValueError, match="without sigma="):
        td.VarianceStabilized(td.LocalWiener(sigma=0.1))
    with pytest.raises(AttributeError, match="no sigma"):
        td.CycleSpin(td.LocalWiener()).sigma = 0.1
    with pytest.raises(AttributeError, match="wavelet"):
        td.ForWaRD([[1]]).wavelet = "sym8"
    with pytest.raises(TypeError, match="learnable="):
        td.LocalWiener(sigma=torch.nn.Parameter(torch.ones(())))
    with pytest.raises(ValueError, match="MaxPool2d gave"):
        td.Pipeline(torch.nn.MaxPool2d(2))(noisy(8, 8))


def test_a_sliced_pipeline_keeps_its_per_image_sigma():
    first, x = td.LocalWiener(sigma=[0.05, 0.2]), noisy(2, 1, 16, 16)
    close(td.CycleSpin(td.Pipeline(first, td.MedianFilter())[:1])(x), td.CycleSpin(first)(x))
