"""`DistributedDataParallel` with its default arguments."""

import sys
from contextlib import nullcontext

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchdenoise as td
from tests.catalogue import MODULES, VOLUMES
from tests.support import noisy, without_kernels

MAKERS = MODULES | {
    "learned-3d": VOLUMES["learned-3d"],
    "auto-with-filters": lambda **_: td.AutoDenoiser(learnable=("strength", "denoiser")),
}


@pytest.fixture(autouse=True)
def one_rank(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("name", [n for n in MAKERS if n not in ("median", "stripe")])
def test_grey_images_and_a_given_sigma_leave_no_parameter_waiting(name):
    module = MAKERS[name](learnable=True)
    x = noisy(2, 1, *(1, 16, 16)[-module.spatial_dims :]).requires_grad_()
    wrapped = DistributedDataParallel(module)
    for images in (x, x[:0], x):
        wrapped(images, 0.1).square().sum().backward()
    assert all(parameter.grad is not None for parameter in module.parameters())


def test_the_gradients_are_those_of_one_process_and_the_result_may_be_changed_in_place(monkeypatch):
    model = nn.Sequential(nn.Conv2d(1, 1, 3), td.LearnedShrinkage(learnable=True), nn.ReLU(True))
    x, parameters = noisy(2, 1, 20, 20), list(model.parameters())
    with monkeypatch.context() as patch:
        patch.setattr(dist, "is_initialized", lambda: False)
        expected = torch.autograd.grad(
            (model(x) - x.mean()).square().sum(), parameters, materialize_grads=True
        )
    (DistributedDataParallel(model)(x) - x.mean()).square().sum().backward()
    torch.testing.assert_close(tuple(parameter.grad for parameter in parameters), expected)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_compiled_module(is_traced):
    module = td.LocalWiener(learnable=True)
    torch.compiler.reset()
    wrapped = DistributedDataParallel(torch.compile(module, fullgraph=True, backend="aot_eager"))
    with without_kernels() if is_traced else nullcontext():
        for _ in range(2):
            wrapped(noisy(2, 1, 16, 16), 0.1).sum().backward()
    assert module.settings["sigma_gain"].shift.grad == 0
