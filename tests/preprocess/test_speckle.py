import pytest
import scipy.special
import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.preprocess.speckle import number_of_looks

CLEAN = (photograph() + 0.05) ** 2
METHODS = {
    "denoise": lambda x: td.denoise(x, noise="speckle"),
    "composed": td.VarianceStabilized(td.MixedPriorBayes(), noise="speckle"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def speckle(looks, width=None):
    fields = torch.randn(2 * looks, 1, 128, 128)
    fields = fields if width is None else td.psf.blur(fields, td.psf.gaussian(width))
    intensity = fields.square().mean((0, 1))
    return intensity / intensity.mean()


@pytest.mark.parametrize("looks", [1, 2, 4.4, 30])
def test_the_number_of_looks_inverts_the_trigamma_function(looks):
    assert number_of_looks(scipy.special.polygamma(1, looks)) == pytest.approx(looks, rel=0.01)


@each_method
@pytest.mark.parametrize(("looks", "width", "power"), [(1, None, 1), (1, 0.6, 1), (4, None, 0.5)])
def test_the_result_is_positive_and_unbiased(method, looks, width, power):
    clean, factors = CLEAN**power, speckle(looks, width) ** power
    x = clean * factors / factors.mean()
    result = method(x)
    assert result.min() > 0 and (result / clean).log().std() < 0.55 * (x / clean).log().std()
    close(result.mean() / clean.mean(), 1, 0.03)


@each_method
def test_zeros_stay_and_the_scale_does_not_matter(method):
    x = CLEAN * speckle(2)
    x[:30] = 0
    result = method(x)
    assert not result[:28].any() and result.isfinite().all()
    assert (method(1e-8 * x) * 1e8 - result).abs().median() < 1e-4


def test_the_analysis_gives_the_number_of_looks():
    analysis = td.analyze(CLEAN * speckle(4), noise="speckle")
    assert analysis.noise == "speckle"
    assert float(analysis.details[0].split()[0]) == pytest.approx(4, rel=0.15)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"negative.*decibels"):
        td.denoise(CLEAN.log(), noise="speckle")
    with pytest.raises(ValueError, match="gain and read_noise"):
        td.VarianceStabilized(td.LocalWiener(), noise="speckle", gain=2)
