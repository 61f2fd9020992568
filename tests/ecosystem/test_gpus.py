"""What a GPU would be asked to do, on fake tensors or with stand-ins, as no test has one."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchdenoise as td
from tests.catalogue import MODULES, VOLUMES
from tests.support import close, estimate_may_be_doubtful, noisy, plain
from torchdenoise.backend import tables
from torchdenoise.ops import convolution
from torchdenoise.ops.blocks import upsample_linear

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


class RefusesWhatMpsLacks(TorchFunctionMode):
    def __init__(self, is_on_mps):
        super().__init__()
        self.is_on_mps = is_on_mps

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for value in tree_leaves(result):
            if isinstance(value, torch.Tensor) and self.is_on_mps(value):
                assert value.dtype not in (torch.float64, torch.complex128), function
                assert "linalg_eigh" not in str(function)
        return result


@pytest.mark.thorough
@pytest.mark.skipif(torch.__version__ < "2.9", reason="fake tensors on MPS ask for a driver")
@pytest.mark.parametrize("name", [*MODULES, *VOLUMES, "spectral"])
def test_no_module_asks_mps_for_float64_or_eigh(name):
    module = (
        td.AutoDenoiser(color="spectral") if name == "spectral" else (MODULES | VOLUMES)[name]()
    )
    with FakeTensorMode():
        tensors = dict(module.named_buffers())
        state = {k: torch.empty(v.shape, dtype=v.dtype, device="mps") for k, v in tensors.items()}
        x = torch.empty(1, 2, *(4, 12, 12)[-module.spatial_dims :], device="mps")
        with RefusesWhatMpsLacks(lambda value: value.device.type == "mps"):
            assert torch.func.functional_call(module, state, (x,)).device.type == "mps"


class OnMps(torch.Tensor):
    """Stands for a tensor on MPS, with values, until it is moved to the CPU."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cpu:
            with torch._C.DisableTorchFunctionSubclass():
                return args[0].as_subclass(torch.Tensor)
        return super().__torch_function__(function, types, args, kwargs or {})


@estimate_may_be_doubtful
@pytest.mark.parametrize(
    "call",
    [
        td.denoise,
        td.analyze,
        lambda x: td.deconvolve(x, td.psf.gaussian(0.5), deblurrer=td.WienerDeconvolution),
        lambda x: td.fit(td.LocalWiener(learnable=True), [x], steps=2, seed=0),
    ],
)
def test_the_functions_ask_mps_for_no_float64(call):
    x = noisy(1, 64, 64).as_subclass(OnMps)
    with RefusesWhatMpsLacks(lambda value: isinstance(value, OnMps)):
        assert call(x) is not None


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
