"""On a CPU, `torch.compile` calls a module's kernels as one operation."""

import gc

import pytest
import torch

import torchdenoise as td
from tests.catalogue import MODULES
from tests.support import close, noisy
from torchdenoise.base import opaque

pytestmark = [
    pytest.mark.skipif(torch.__version__ < "2.10", reason="older releases trace the reference"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]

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


def assert_same_gradients(function, x, *others, backend="aot_eager"):
    leaves, outcomes = [x.requires_grad_(), *others], []
    for form in (compiled(function, backend), function):
        result = form(x)
        grads = torch.autograd.grad(result.square().sum(), leaves, materialize_grads=True)
        outcomes.append([result, *grads])
    torch.testing.assert_close(*outcomes, atol=2e-4, rtol=1e-3)


def test_the_graph_is_one_operation():
    names = operations(td.AutoDenoiser(), noisy(3, 32, 32))
    assert "torchdenoise.forward" in names and len(names) < 10


def test_a_module_of_another_library_is_traced_and_ours_beside_it_are_not():
    names = operations(td.Pipeline(td.LocalWiener(), torch.nn.Tanh()), noisy(3, 16, 16))
    assert "torchdenoise.forward" in names and any("tanh" in name for name in names)


@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_reference_implementation(strict):
    program = torch.export.export(td.LocalWiener(), (noisy(1, 3, 16, 16),), strict=strict)
    assert not any("torchdenoise" in str(node.target) for node in program.graph.nodes)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.thorough] * (n not in QUICK)) for n in MODULES]
)
def test_inductor_gives_the_result_and_the_gradients_of_eager_mode(name):
    module = MODULES[name](learnable=True)
    x = noisy(2, 3, 20, 24)
    assert_same_gradients(lambda x: module(x, 0.1), x, *module.parameters(), backend="inductor")


def test_gradients_reach_sigma_a_profile_and_a_psf():
    x, sigma = noisy(3, 24, 24), torch.tensor(0.1, requires_grad=True)
    profile, psf = td.AutoDenoiser().noise_profile(x), td.psf.disk(2).requires_grad_()
    module = td.ForWaRD(psf)
    assert_same_gradients(lambda x: module(x, sigma), x, sigma, psf)
    assert_same_gradients(lambda x: module(x, profile), x, profile.scales.requires_grad_())


def test_the_forward_pass_runs_once_and_its_graph_is_freed(monkeypatch):
    calls, run = [], opaque._run
    monkeypatch.setattr(opaque, "_run", lambda *a: calls.append(1) or run(*a))
    layer = compiled(td.LocalWiener(learnable=True), "inductor")
    layer(noisy(16, 16)).sum().backward()
    layer(noisy(16, 16))  # Its result is dropped.
    gc.collect()
    assert len(calls) == 2 and not opaque._graphs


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
