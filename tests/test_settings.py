import pytest
import torch

import torchdenoise as td
from tests.support import close, noisy


def test_values_read_back_and_can_be_set():
    layer = td.ModifiedWiener(k=4, sigma=0.25, learnable=("k",))
    assert (layer.k, layer.sigma) == (4, 0.25)
    assert layer.k.requires_grad and not layer.sigma.requires_grad
    layer.k, layer.sigma = 7, 0.125
    x = noisy(16, 16)
    close(layer(x), td.ModifiedWiener(k=7)(x, 0.125))
    assert "k=7" in repr(layer)


def test_an_estimated_sigma_learns_a_gain():
    layer, x = td.LocalWiener(learnable=True), noisy(16, 16)
    assert layer.sigma is None and layer.sigma_gain == 1
    layer.sigma_gain = 2
    close(layer(x), layer(x, 2 * td.estimate_sigma(x)))
    with pytest.raises(AttributeError, match="sigma_gain"):
        layer.sigma = 0.1


def test_no_step_leaves_the_valid_range():
    layer = td.MixedPriorBayes(sigma=0.1, learnable=True)
    for shift in (-1.0, 2.0):
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.fill_(shift)
        assert layer.sigma > 0 and ((layer.alpha >= 0) & (layer.alpha < 1)).all()


def test_a_list_gives_one_value_a_level():
    layer = td.WaveletThreshold([3, 2, 1], levels=3)
    close(layer.threshold, [[3] * 3, [2] * 3, [1] * 3])
    with pytest.raises(ValueError, match=r"threshold.*\(3,\).*\(2,\)"):
        td.WaveletThreshold([3, 2], levels=3)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (td.LocalWiener, "window", 4),
        (td.LocalWiener, "window", 2.5),
        (td.ModifiedWiener, "k", 0),
        (td.ModifiedWiener, "variant", "pm3"),
        (td.MixedPriorBayes, "alpha", 1),
        (td.MixedPriorBayes, "posterior", "slow"),
        (td.WaveletThreshold, "threshold", "visu"),
        (td.WaveletThreshold, "threshold", -1),
        (td.WaveletThreshold, "mode", "firm"),
        (td.WaveletThreshold, "wavelet", "db99"),
        (td.WaveletThreshold, "levels", 0),
        (td.WaveletThreshold, "transform", "fft"),
        (td.WaveletThreshold, "border", "wrap"),
    ],
)
def test_errors_name_the_argument_and_its_value(make, name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*got '?{value}"):
        make(**{name: value})
