"""On a CPU, `torch.compile` calls a module's kernels as one operation."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchdenoise as td
from tests.catalogue import MODULES, VOLUMES
from tests.support import close, noisy
from torchdenoise.base import opaque

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

QUICK = "learned", "wiener"


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


def operations(function, *arguments):
    names = []

    def backend(graph, _):
        names.extend(str(node.target) for node in graph.graph.nodes if node.op == "call_function")
        return graph

    compiled(function, backend)(*arguments)
    return names


def assert_same_gradients(function, x, *others, backend="aot_eager", tolerance=1e-4):
    leaves, outcomes = [x.requires_grad_(), *others], []
    for form in (compiled(function, backend), function):
        result = form(x)
        grads = torch.autograd.grad(result.abs().square().sum(), leaves, materialize_grads=True)
        outcomes.append([result, *grads])
    # A gradient whose terms cancel is only as exact as the larger ones.
    floor = 1e-3 * max(grad.norm() for grad in outcomes[1][1:])
    for actual, expected in zip(*outcomes, strict=True):
        assert (actual - expected).norm() <= tolerance * max(expected.norm(), floor)


def between_convolutions(layer, channels):
    convolution = nn.Conv2d if layer.spatial_dims == 2 else nn.Conv3d
    after = [convolution(channels, channels, 3, padding=1) for _ in range(2)]
    return nn.Sequential(
        convolution(4, channels, 3, padding=1), layer, after[0], nn.Tanh(), after[1]
    )


def test_the_graph_is_one_operation():
    names = operations(td.AutoDenoiser(), noisy(3, 32, 32))
    assert "torchdenoise.forward.default" in names and len(names) < 20


def test_a_module_of_another_library_is_traced_and_ours_beside_it_are_not():
    names = operations(td.Pipeline(td.LocalWiener(), torch.nn.Tanh()), noisy(3, 16, 16))
    assert "torchdenoise.forward.default" in names and any("tanh" in name for name in names)


@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_reference_implementation(strict):
    program = torch.export.export(td.LocalWiener(), (noisy(1, 3, 16, 16),), strict=strict)
    assert not any("torchdenoise" in str(node.target) for node in program.graph.nodes)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.thorough] * (n not in QUICK)) for n in MODULES | VOLUMES],
)
def test_inductor_gives_the_result_and_the_gradients_of_eager_mode(name):
    layer = (MODULES | VOLUMES)[name](learnable=True)
    model = between_convolutions(layer, 3)
    x = noisy(2, 4, *(5, 20, 28)[-layer.spatial_dims :])
    if isinstance(layer, td.Deblurrer):
        # In float32, a change in the last bit of the next layer's gradient changes theirs by 1e-4.
        assert_same_gradients(layer, x[:, :3].clone(), *layer.parameters(), backend="inductor")
        model, x = model.double(), x.double()
    assert_same_gradients(model, x, *model.parameters(), backend="inductor")


@pytest.mark.parametrize(
    ("channels", "size", "how"),
    [
        (16, (24, 24), "plain"),
        *[
            pytest.param(channels, size, how, marks=pytest.mark.thorough)
            for channels, size in [(1, (17, 40)), (3, (32, 32)), (16, (25, 24))]
            for how in ("channels_last", "checkpoint", "after a checkpoint", "autocast")
        ],
    ],
)
def test_gradients_survive_the_reuse_of_memory_by_inductor(channels, size, how):
    """Whether Inductor reuses the memory of the layer's input depends on shapes and layouts."""
    layer = td.MixedPriorBayes(sigma=0.1, wavelet="db2", learnable=True)
    model, x = between_convolutions(layer, channels), noisy(2, 4, *size)
    if how == "channels_last":
        model, x = (v.to(memory_format=torch.channels_last) for v in (model, x))
    first, rest = model[0], model[1:]

    def run(x):
        if how == "checkpoint":
            return checkpoint(model, x, use_reentrant=False)
        if how == "after a checkpoint":
            return rest(checkpoint(lambda v: first(v).sin(), x, use_reentrant=False))
        if how == "autocast":  # Only the layer is within it, as bfloat16 would hide a fault.
            x = first(x)
            with torch.autocast("cpu"):
                x = layer(x)
            return model[4](model[3](model[2](x)))
        return model(x)

    assert_same_gradients(run, x, *model.parameters(), backend="inductor")


@pytest.mark.thorough
def test_a_whole_model_under_autocast():
    model = between_convolutions(td.LocalWiener(sigma=0.1, learnable=True), 16)
    run = torch.autocast("cpu")(lambda x: model(x).float())
    assert_same_gradients(
        run, noisy(2, 4, 24, 24), model[0].weight, backend="inductor", tolerance=2e-2
    )


def test_gradients_reach_sigma_a_profile_and_a_psf():
    x, sigma = noisy(3, 24, 24), torch.tensor(0.1, requires_grad=True)
    profile, psf = td.AutoDenoiser().noise_profile(x), td.psf.disk(2).requires_grad_()
    module = td.ForWaRD(psf)
    assert_same_gradients(lambda x: module(x, sigma), x, sigma, psf)
    assert_same_gradients(lambda x: module(x, profile), x, profile.scales.requires_grad_())


def test_the_backward_pass_uses_the_module_as_it_was_and_then_frees_it():
    x, module = noisy(16, 16).requires_grad_(), td.LocalWiener(3, sigma=0.1)
    expected = torch.autograd.grad(module(x).square().sum(), x)
    result = compiled(module)(x)
    module.window = 7
    del module
    gc.collect()
    torch.testing.assert_close(torch.autograd.grad(result.square().sum(), x), expected)
    del result
    gc.collect()
    assert not opaque._snapshots


@pytest.mark.parametrize("has_generator", [False, True])
def test_the_backward_pass_draws_the_random_numbers_of_the_forward_pass(has_generator):
    x, outcomes = noisy(8, 8).requires_grad_(), []
    for form in (compiled, lambda module: module):
        generator = torch.Generator().manual_seed(1) if has_generator else None
        options = {"length": 3, "inference": "gibbs", "iterations": 3, "generator": generator}
        run = form(td.DirichletAdaptiveFilter(3, sigma=0.1, **options))
        run(x)  # Compiling may draw numbers too.
        torch.manual_seed(2)
        outcomes.append(torch.autograd.grad(run(x).square().sum(), x))
    torch.testing.assert_close(*outcomes)


def test_complex_gradients_under_a_dispatch_mode():
    module, x = MODULES["wiener"](sigma=0.1), torch.complex(noisy(20, 24), noisy(20, 24))
    expected = torch.autograd.grad(module(x.requires_grad_()).abs().sum(), x)
    loss = compiled(module, "eager")(x).abs().sum()
    with FlopCounterMode(display=False):
        torch.testing.assert_close(torch.autograd.grad(loss, x), expected)


def test_second_derivatives_with_the_eager_back_end():
    module, x = td.ModifiedWiener(sigma=0.1), noisy(12, 12).double().requires_grad_()
    assert torch.autograd.gradgradcheck(compiled(module, "eager"), x, fast_mode=True)


def test_one_graph_serves_many_modules_and_their_copies():
    x, first = noisy(16, 16), td.LocalWiener(3)
    modules = [td.LocalWiener(window) for window in range(3, 24, 2)]
    apply = compiled(lambda module: module(x))
    for module in [*modules, copy.deepcopy(first), pickle.loads(pickle.dumps(first))]:
        first.window = 9
        close(apply(module), module(x), 0)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older compilers fix each float")
@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.thorough)]
)
@pytest.mark.parametrize("form", [lambda v: v, lambda v: [v, 2 * v]], ids=["number", "list"])
def test_sigma_may_be_another_float_in_every_call(backend, form):
    module, x = td.LocalWiener(), noisy(2, 1, 16, 16)
    layer = compiled(module, backend)
    for step in range(13):
        close(layer(x, form(step / 100)), module(x, form(step / 100)), 1e-6)


def test_an_assignment_within_compiled_code_takes_effect_at_once():
    module, x = td.MedianFilter(3), noisy(16, 16)

    def widened(x):
        module.window = 5
        return module(x)

    torch.compiler.reset()
    close(torch.compile(widened, backend="aot_eager")(x), td.MedianFilter(5)(x), 0)


def test_a_hook_on_a_submodule_runs_once_and_its_tensors_have_gradients():
    inner, seen, x = td.LocalWiener(), [], noisy(1, 1, 16, 16).requires_grad_()
    inner.register_forward_hook(lambda module, inputs, result: seen.append(result))
    torch.compiler.reset()
    torch.compile(td.Pipeline(inner, td.MedianFilter()), backend="aot_eager")(x).sum().backward()
    assert len(seen) == 1 and seen[0].requires_grad


def test_saved_tensors_may_be_copied():
    module = td.LocalWiener(learnable=True)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        assert_same_gradients(module, noisy(16, 16), *module.parameters())


def test_each_module_and_each_change_takes_effect():
    x, modules = noisy(16, 16), [td.MedianFilter(3), td.MedianFilter(5)]
    apply = compiled(lambda module: module(x))
    for module in modules:
        close(apply(module), module(x), 0)
    modules[0].window = 7
    close(apply(modules[0]), td.MedianFilter(7)(x), 0)


def test_integers_other_sizes_and_vmap():
    module = td.LocalWiener()
    layer = compiled(module)
    for x in (noisy(2, 3, 16, 16), noisy(5, 3, 20, 12).mT, (100 * noisy(16, 16).abs()).byte()):
        close(layer(x), module(x), 0)
    x = noisy(2, 1, 12, 12)
    close(compiled(torch.func.vmap(lambda v: module(v)))(x), module(x))


def test_inference_mode_and_a_complex_image():
    module, x = MODULES["wiener"](), torch.complex(noisy(20, 24), noisy(20, 24))
    with torch.inference_mode():
        torch.testing.assert_close(compiled(module, "inductor")(x), module(x))
