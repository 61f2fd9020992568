"""What a GPU would be asked to do, on fake tensors or with stand-ins, as no test has one."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchdenoise as td
from tests.catalogue import MODULES, VOLUMES
from tests.support import assert_alike, close, estimate_may_be_doubtful, noisy, plain
from torchdenoise.backend import tables
from torchdenoise.ops import convolution
from torchdenoise.ops.blocks import upsample_linear

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


MPS, CPU = torch.device("mps"), torch.device("cpu")


class OnMps(torch.Tensor):
    """A CPU tensor that stands for one on MPS."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cpu = MPS, False


class SimulatedMps(TorchFunctionMode):
    """Computes on the CPU, follows which tensors are on MPS, and refuses what MPS lacks."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        leaves = tree_leaves((args, kwargs))
        named = [torch.device(v) for v in leaves if isinstance(v, torch.device)]
        if function is torch.Tensor.cpu or named:
            is_on_mps = MPS in named
        else:
            sources = (
                leaves[1:2]
                if function is torch.Tensor.to and torch.is_tensor(leaves[1])
                else leaves
            )
            is_on_mps = any(isinstance(value, OnMps) for value in sources)
        args, kwargs = tree_map_only(torch.device, lambda _: CPU, (args, kwargs or {}))

        def placed(value):
            if is_on_mps:
                assert value.dtype not in (torch.float64, torch.complex128), function
                assert "eigh" not in getattr(function, "__name__", "")
            return value.as_subclass(OnMps if is_on_mps else torch.Tensor)

        result = function(*args, **kwargs)
        is_moved = is_on_mps or function in (torch.Tensor.cpu, torch.Tensor.to)
        return tree_map_only(torch.Tensor, placed, result) if is_moved else result


def on_mps(function, x):
    with SimulatedMps():
        return function(x.to(MPS))


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.thorough] * (n != "subspace")) for n in MODULES | VOLUMES],
)
def test_no_module_asks_mps_for_float64_or_eigh(name):
    module = (MODULES | VOLUMES)[name]()
    x = noisy(1, 2, *(4, 12, 12)[-module.spatial_dims :])
    result = on_mps(module, x)
    assert result.device == MPS
    assert_alike(result.as_subclass(torch.Tensor), module(x), 0.1)


@estimate_may_be_doubtful
@pytest.mark.parametrize("channels", [1, 8])
def test_denoise_and_analyze_ask_mps_for_no_float64(channels):
    x = noisy(channels, 40, 40)
    assert on_mps(td.analyze, x).sigma == pytest.approx(td.analyze(x).sigma, rel=1e-3)
    assert_alike(on_mps(td.denoise, x).as_subclass(torch.Tensor), td.denoise(x), 0.1)


def test_the_simulated_device_refuses_float64():
    with pytest.raises(AssertionError):
        on_mps(torch.Tensor.double, torch.ones(1))


def test_volumes_are_upsampled_as_by_trilinear_interpolation():
    x = torch.randn(2, 3, 4, 5, 6)
    for block in [(2, 1, 1), (2, 2, 2)]:
        expected = torch.nn.functional.interpolate(x, scale_factor=block, mode="trilinear")
        with plain():
            close(upsample_linear(x, block), expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.skipif(torch.__version__ < "2.9", reason="fake CUDA tensors ask for a driver")
def test_a_graph_for_cuda_has_no_more_convolutions_than_one_for_a_cpu(monkeypatch):
    monkeypatch.setenv("TORCHDENOISE_KERNELS", "0")
    module, counts = td.LearnedShrinkage(), []

    def backend(graph, _):
        names = [str(node.target) for node in graph.graph.nodes]
        counts.append(Counter(name for name in names if "convolution" in name))
        return graph

    for device in ("cpu", "cuda"):
        torch.compiler.reset()
        with FakeTensorMode(allow_non_fake_inputs=True):
            torch.compile(module, backend=backend, fullgraph=True)(
                torch.empty(1, 1, 16, 16, device=device), 0.1
            )
    assert counts[1] == {"torchdenoise.convolution.default": counts[0].total()}


@pytest.mark.parametrize("transposed", [False, True])
def test_the_convolution_for_cuda_is_a_proper_operation(transposed):
    x, weights, bias = (torch.randn(s).requires_grad_() for s in [(2, 4, 9, 8), (4, 2, 3, 3), (4,)])
    arguments = x, weights, bias, [2, 1], [1, 0], [1, 2], transposed, [0, 0], 2
    torch.library.opcheck(convolution._exact_convolution, arguments)
    results = [f(*arguments) for f in (convolution._exact_convolution, torch.convolution)]
    grads = [torch.autograd.grad(result.square().sum(), arguments[:3]) for result in results]
    torch.testing.assert_close(*grads)


def test_a_table_that_a_cuda_graph_captured_outlives_the_cache(monkeypatch):
    like, kept = torch.zeros(1), {}
    monkeypatch.setattr(tables, "_captured", {})
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    for is_capturing in (False, True):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda v=is_capturing: v)
        kept[is_capturing] = weakref.ref(tables.table(like, np.ones, 3 + is_capturing))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    for size in range(5, 600):
        tables.table(like, np.ones, size)
    gc.collect()
    assert kept[False]() is None and kept[True]() is not None
