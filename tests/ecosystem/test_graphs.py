"""Compiling, exporting and transforming. `-m slow` covers every module with every tool."""

import onnxruntime
import pytest
import torch

import torchdenoise as td
from tests.catalogue import MODULES, VOLUMES
from tests.support import close, noisy, without_kernels

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

WHOLE = torch.__version__ >= "2.5"  # The compiler before that cannot drop a closure's objects.


def modules(*quick, gaps=()):
    slow = pytest.mark.slow
    cases = [
        pytest.param(make, id=n, marks=() if n in quick else slow)
        for n, make in (MODULES | VOLUMES).items()
    ]
    return pytest.mark.parametrize("make", [case for case in cases if case.id not in gaps])


def small(make):
    """One level fits this size, which keeps the graphs small."""
    module = make().eval()
    size = (4, 12, 14)[-module.spatial_dims :]
    return module, noisy(2, 3, *size), noisy(5, 3, *size, sigma=0.2)


@modules(
    "bayes",
    "mixed-prior",
    "median-deviation",
    "pm1",
    "stabilized",
    "wiener",
    "local-wiener-3d",
    gaps=["bivariate-dtcwt"],
)
def test_the_reference_implementation_compiles_as_one_graph(make):
    module, x, _ = small(make)
    torch.compiler.reset()
    with without_kernels():
        result = torch.compile(module, fullgraph=WHOLE, backend="eager")(x)
    close(result, module(x), 1e-4)


@pytest.mark.parametrize("sigma", [[0.1, 0.2], (0.1, 0.2), [[[0.1]], [[0.2]], [[0.3]]]])
def test_a_list_of_sigmas_compiles_as_one_graph(sigma):
    module, x, _ = small(MODULES["pm2"])
    torch.compiler.reset()
    close(torch.compile(module, fullgraph=WHOLE, backend="eager")(x, sigma), module(x, sigma))


@modules(*MODULES)
def test_vmap_over_sigma(make):
    module, sigmas = make(), torch.tensor([0.05, 0.2]).double()
    x = noisy(1, *(4, 12, 30)[-module.spatial_dims :]).double()
    expected = torch.stack([module(x, sigma) for sigma in sigmas])
    close(torch.func.vmap(lambda sigma: module(x, sigma))(sigmas), expected, 1e-8)


@modules(gaps=["bivariate-dtcwt"])
@without_kernels()
def test_the_reference_implementation_compiles_with_inductor(make):
    module, x, _ = small(make)
    torch.compiler.reset()
    x.requires_grad_()
    results = [f(x, 0.1) for f in (torch.compile(module, fullgraph=WHOLE), module)]
    close(*results, 1e-4)
    close(*(torch.autograd.grad(result.square().sum(), x)[0] for result in results), 1e-2)


@modules("bayes", "lawmap", "pm2", "median", "cycle-spin")
def test_exports_for_any_batch_size(make):
    module, x, other = small(make)
    batch = {0: torch.export.Dim("batch", max=10_000)}
    exported = torch.export.export(module, (x,), dynamic_shapes=[batch], strict=False).module()
    close(exported(other), module(other), 1e-4)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="the exporter is another before torch 2.9")
@pytest.mark.thorough
@modules(
    "multiple", "pm2", "median", gaps=["dirichlet", "dirichlet-literal", "subspace", "subspace-3d"]
)
def test_onnx_equals_eager_for_any_batch_size(make):
    module, x, other = small(make)
    options = {"verbose": False, "optimize": not hasattr(module, "estimator")}
    program = torch.onnx.export(module, (x,), dynamic_shapes=[{0: "batch"}], **options)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (result,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    close(torch.tensor(result), module(other), 1e-4)


def test_another_librarys_module_in_a_wrapper_compiles_as_one_graph():
    module, x = td.Pipeline(td.LocalWiener(), torch.nn.ReLU()), noisy(2, 3, 12, 14)
    close(torch.compile(module, fullgraph=WHOLE, backend="eager")(x), module(x), 1e-4)


@modules(*MODULES)
def test_vmap_and_grad(make):
    module, x, _ = small(make)
    x = x.double()
    close(torch.func.vmap(module)(x), module(x), 1e-8)
    grad = torch.func.grad(lambda x: module(x, 0.1).square().sum())(x)
    close(grad, torch.autograd.grad(module(x.requires_grad_(), 0.1).square().sum(), x)[0], 1e-7)
