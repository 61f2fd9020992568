"""Compiling, exporting and transforming. `-m slow` covers every module with every tool."""

import io

import onnxruntime
import pytest
import torch

import torchdenoise as td
from tests.catalogue import DENOISERS, MODULES, VOLUMES
from tests.support import ROOT, assert_alike, close, noisy, without_kernels

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

WHOLE = torch.__version__ >= "2.5"  # The compiler before that cannot drop a closure's objects.


recent = pytest.mark.skipif(torch.__version__ < "2.9", reason="the exporters differ before 2.9")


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
)
def test_the_reference_implementation_compiles_as_one_graph(make):
    module, x, _ = small(make)
    torch.compiler.reset()
    if isinstance(module, td.Deblurrer) and torch.__version__ < "2.9":
        pytest.skip("the compiler cannot trace a Problem")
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


@modules()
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


@recent
@pytest.mark.thorough
@modules(
    "multiple", "pm2", "median", gaps=["dirichlet", "dirichlet-literal", "subspace", "subspace-3d"]
)
def test_onnx_equals_eager_for_any_batch_size(make):
    module, x, other = small(make)
    options = {"verbose": False, "optimize": not hasattr(module, "estimator")}
    program = torch.onnx.export(module, (x,), dynamic_shapes=[{0: "batch"}], **options)
    close(in_onnxruntime(program.model_proto)(other), module(other), 1e-4)


def of_any_size(*quick):
    slow = pytest.mark.slow
    names = [name for name in DENOISERS if name != "auto"]
    cases = [pytest.param(DENOISERS[n], id=n, marks=() if n in quick else slow) for n in names]
    return pytest.mark.parametrize("make", cases)


def dynamic_sides():
    dim = torch.export.Dim
    return [{0: dim("batch", max=1000), **{k: dim(f"side{k}", min=64, max=4096) for k in (2, 3)}}]


def in_onnxruntime(proto):
    session = onnxruntime.InferenceSession(proto.SerializeToString())
    name = session.get_inputs()[0].name
    return lambda x: torch.tensor(session.run(None, {name: x.numpy()})[0])


def assert_equal_at_other_sizes(exported, module):
    """All of these have the wavelet levels of the example, and each side is odd and even."""
    for shape in [(3, 3, 77, 91), (2, 3, 100, 69), (2, 3, 75, 202)]:
        close(exported(x := noisy(*shape)), module(x), 1e-4)


@recent
@pytest.mark.thorough
@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)])
@of_any_size(
    "bayes", "universal", "mixed-prior", "pm2", "median", "bilateral", "learned", "bivariate-dtcwt"
)
def test_exports_for_any_height_and_width(make, strict):
    if strict and torch.__version__ < "2.14":
        pytest.skip("a strict export is for one size")
    module, example = make().eval(), (noisy(2, 3, 72, 80),)
    program = torch.export.export(module, example, dynamic_shapes=dynamic_sides(), strict=strict)
    assert_equal_at_other_sizes(program.module(), module)


@recent
@pytest.mark.thorough
@of_any_size("bayes-hard", "local-wiener")
def test_onnx_equals_eager_for_any_height_and_width(make):
    if isinstance(module := make().eval(), td.DirichletAdaptiveFilter):
        pytest.skip("ONNX has no digamma")
    options = {"dynamic_shapes": dynamic_sides(), "verbose": False}
    program = torch.onnx.export(module, (noisy(2, 3, 72, 80),), **options)
    assert_equal_at_other_sizes(in_onnxruntime(program.model_proto), module)


@recent
def test_the_levels_are_those_of_the_example():
    module, x = td.WaveletThreshold(sigma=0.1).eval(), noisy(2, 1, 150, 131)
    sides = [{k: torch.export.Dim(f"side{k}", min=32, max=999) for k in (2, 3)}]
    program = torch.export.export(module, (noisy(2, 1, 40, 48),), dynamic_shapes=sides)
    close(program.module()(x), td.WaveletThreshold(sigma=0.1, levels=2)(x))


@recent
@pytest.mark.thorough
@pytest.mark.parametrize("kind", [td.ModifiedWiener, td.WaveletThreshold, td.MixedPriorBayes])
def test_an_onnx_file_is_small_and_takes_physical_units(kind):
    module, x = kind().eval(), noisy(2, 3, 224, 224)
    proto = torch.onnx.export(
        module, (x,), dynamic_shapes=[{0: "batch"}], verbose=False
    ).model_proto
    # Each operation names the source file, whose path may be of any length.
    size = len(proto.SerializeToString().replace(str(ROOT).encode(), b""))
    assert size < 200_000
    for scale in (1, 2.0**-70, 2.0**70):
        assert_alike(in_onnxruntime(proto)(scale * x) / scale, module(x), 0.1)


@modules("mixed-prior", "local-wiener", "median", "bilateral", "tiled", "local-wiener-3d")
def test_a_trace_can_be_saved_and_takes_any_batch_size(make):
    module, file = make().eval(), io.BytesIO()
    size = (5, 34, 37)[-module.spatial_dims :]
    torch.jit.save(torch.jit.trace(module, noisy(1, 3, *size), check_trace=False), file)
    traced, x = torch.jit.load(io.BytesIO(file.getvalue())), noisy(3, 3, *size, sigma=0.2)
    close(traced(x), module(x), 1e-4)
    with pytest.raises(RuntimeError, match="size"):
        traced(x[..., 1:])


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
