"""The data step of plug-and-play for photon noise, and the flux of faint stars."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchdenoise as td
from tests.support import close
from torchdenoise.deblur.common import poisson_data_step as step
from torchdenoise.deblur.common.fourier import filtered, transfer_function

PSF = td.psf.gaussian(1.0).double()


def objective_for(peak, coupling):
    """The variance is 1 + x, so 1 + x is a count of photons."""
    scene, one = torch.full((1, 1, 12, 12), 4.0).double(), torch.ones(1, 1, 12, 12).double()
    scene[..., 3, 4], scene[..., 8, 8] = peak, peak / 10
    counts = torch.poisson(td.psf.blur(scene, PSF, "periodic") + 1)
    model = step.NoiseModel(0 * one, one, one, one)
    prior, blur = model.stabilise(scene.clamp(max=20)), transfer_function(PSF[None, None], scene)
    return step._Objective(counts - 1, prior, coupling * one, blur, one, model)


def negative_log_posterior(u, objective):
    expected = filtered((1 + u / 2).square(), objective.blur)
    likelihood = expected - (objective.target + 1) * expected.log()
    return (likelihood + objective.coupling * (u - objective.prior).square() / 2).sum()


@pytest.mark.parametrize(("peak", "coupling"), [(100, 1), (1e4, 0.1), (1e7, 1e-4)])
def test_no_step_raises_the_objective(peak, coupling, monkeypatch):
    objective, values = objective_for(peak, coupling), []
    for steps in range(25):
        monkeypatch.setattr(step, "_STEPS", steps)
        values.append(negative_log_posterior(step._minimise(objective, objective.prior), objective))
    assert (torch.stack(values).diff() <= 1e-9 * abs(values[0])).all() and values[-1] < values[0]


def test_it_converges_to_the_minimum_that_scipy_finds(monkeypatch):
    objective = objective_for(300, 0.5)

    def value_and_gradient(values):
        u = torch.tensor(values).view(1, 1, 12, 12).requires_grad_()
        value = negative_log_posterior(u, objective)
        return value.item(), torch.autograd.grad(value, u)[0].flatten().numpy()

    start = objective.prior.flatten().numpy()
    expected = scipy.optimize.minimize(value_and_gradient, start, jac=True, tol=1e-10).x
    monkeypatch.setattr(step, "_STEPS", 150)
    close(step._minimise(objective, objective.prior).flatten(), expected, 0.01)


@pytest.mark.parametrize("kind", [td.RichardsonLucy, td.PlugAndPlayDeconvolution])
def test_faint_stars_keep_their_flux(kind):
    rows, columns = np.mgrid[:160, :160] % 32 - 16
    distance, psf = torch.tensor(np.hypot(rows, columns)), td.psf.gaussian(1.5)
    result = kind(psf)(torch.poisson(100 + td.psf.blur(350.0 * (distance == 0), psf)))
    flux = (result[distance <= 6] - result[distance > 12].mean()).sum() / (25 * 350)
    assert 0.6 < flux < 1.3
