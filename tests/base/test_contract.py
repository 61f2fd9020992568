"""The contract of every module, and the faults that users of similar libraries have reported."""

import copy
import inspect
import pickle
import re
import warnings
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchdenoise as td
from tests.catalogue import (
    BUILDING_BLOCKS,
    DENOISERS,
    IGNORE_SIGMA,
    MODULES,
    QUICK_VOLUMES,
    VOLUME_DENOISERS,
    VOLUMES,
)
from tests.support import (
    assert_alike,
    close,
    definitions,
    noisy,
    photograph,
    plain,
    without_kernels,
)
from torchdenoise.tiling import groups


def over(makers):
    thorough = VOLUMES.keys() - QUICK_VOLUMES
    cases = [
        pytest.param(make, id=name, marks=[pytest.mark.thorough] * (name in thorough))
        for name, make in makers.items()
    ]
    return pytest.mark.parametrize("make", cases)


def depth(make, slices=4):
    """What comes before the height in a shape: nothing, unless the module takes volumes."""
    return [slices] * (make in VOLUMES.values())


ALL_DENOISERS = DENOISERS | VOLUME_DENOISERS
every = over(MODULES | VOLUMES)
denoisers = over(ALL_DENOISERS)
using_sigma = over({name: make for name, make in ALL_DENOISERS.items() if name not in IGNORE_SIGMA})
DEVICES = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


def test_every_public_module_is_in_the_catalogue():
    public = {getattr(td, name) for name in td.__all__}
    modules = {
        item for item in public if inspect.isclass(item) and issubclass(item, torch.nn.Module)
    }
    assert modules - BUILDING_BLOCKS == {type(make()) for make in MODULES.values()}


@every
# `CycleSpin` pads a width of 1 to 4, and the module in it then sees what could be RGBA.
@pytest.mark.filterwarnings("ignore:.*looks channels-last")
def test_shape_is_kept_and_input_untouched(make):
    module = make()
    shapes = [(1, 1), (1, 8), (8, 1), (7, 9), (8, 8), (1, 1, 8, 8), (3, 20, 20), (2, 1, 45, 45)]
    for index, shape in enumerate([*shapes, (2, 2, 3, 6, 5), (0, 3, 8, 8), (2, 0, 8, 8)]):
        shape = (*shape[:-2], *depth(make, 1 + index % 3), *shape[-2:])
        x = torch.rand(shape)
        before = x.clone()
        for sigma in (None, 0.1):
            result = module(x, sigma)
            assert result.shape == shape and result.isfinite().all()
            assert result.data_ptr() != x.data_ptr() or not x.numel()
        assert torch.equal(x, before)


@every
def test_strides_do_not_matter(make):
    module, x = make(), noisy(2, 3, *depth(make), 18, 22)
    expected = module(x)
    close(module(x.mT.contiguous().mT), expected)
    close(module(x.movedim(1, -1).contiguous().movedim(-1, 1)), expected)
    close(module(x.repeat_interleave(2, -1)[..., ::2]), expected)


@every
def test_the_memory_format_is_kept(make):
    module, x = make(), noisy(2, 3, *depth(make), 12, 14)
    channels_last = torch.channels_last if x.ndim == 4 else torch.channels_last_3d
    last = x.contiguous(memory_format=channels_last)
    assert module(x).is_contiguous()
    for images in (last, last[..., 1:, 2:]):
        assert module(images).is_contiguous(memory_format=channels_last)


@every
def test_no_state_is_kept(make):
    module, x = make(), noisy(*depth(make), 20, 20)
    first = module(x)
    module(noisy(2, 3, *depth(make), 12, 30), 0.3)
    assert torch.equal(module(x), first)


@every
def test_forms_of_sigma_agree(make):
    module, x = make(), noisy(2, 3, *depth(make), 16, 18, dtype=torch.float64)
    expected = module(x, 0.125)
    level, one = torch.tensor(0.125), [*depth(make, 1), 1, 1]
    shapes = [(), (1,), (2,), (3, *one), (2, 3, *one), (16, 18), (16, 1), x.shape]
    for sigma in [[0.125, 0.125], *(level.expand(shape) for shape in shapes)]:
        close(module(x, sigma), expected, 1e-7)


@using_sigma
def test_sigma_comes_from_call_then_constructor_then_estimate(make):
    x = noisy(2, 1, *depth(make), 24, 24)
    close(make(sigma=0.3)(x, 0.05), make()(x, 0.05))
    close(make(sigma=0.05)(x), make()(x, 0.05))
    close(make(sigma=[0.05, 0.2])(x), make()(x, [0.05, 0.2]))
    assert not torch.allclose(make()(x, 0.05), make()(x, 0.2), atol=1e-3)
    module = make()
    estimate = getattr(module, "noise_profile", partial(td.estimate_sigma, spatial_dims=x.ndim - 2))
    close(module(x), module(x, estimate(x)))


@every
def test_batch_mates_do_not_matter(make, monkeypatch):
    module, x = make(), noisy(3, 3, *depth(make), 16, 16, dtype=torch.float64)
    x[1] *= 50
    sigmas = [0.01, 0.2, 0.1]
    alone = torch.stack([module(image, sigma) for image, sigma in zip(x, sigmas, strict=True)])
    close(module(x, sigmas), alone, 1e-8)
    close(module(x), torch.stack([module(image) for image in x]), 1e-8)
    monkeypatch.setattr(groups, "_GROUP_SIZE", 1600)
    close(module(x, sigmas), alone, 1e-8)
    close(module(x.requires_grad_(), sigmas), alone, 1e-8)


@every
def test_nan_stays_in_its_image(make):
    module, x = make(), noisy(2, 1, *depth(make), 16, 16)
    x[0, 0, ..., 5, 5] = torch.nan
    for sigma in (None, 0.1):
        result = module(x, sigma)
        assert result[0].isnan().any()
        close(result[1], module(x[1], sigma))


@using_sigma
def test_zero_sigma_returns_the_input(make, both_forms):
    x = noisy(2, 3, *depth(make), 14, 14)
    x[0, ..., :8, :] = 0
    assert torch.equal(make()(x, 0), x)
    assert torch.equal(make(sigma=0)(x), x)
    assert torch.equal(make()(x, [0.0, 0.1])[0], x[0])


@using_sigma
def test_a_noise_map_acts_locally(make):
    x, sigma = noisy(*depth(make), 64, 256), torch.zeros(*depth(make), 64, 256)
    sigma[..., :32] = 0.1
    change = (make()(x, sigma) - x).abs()
    assert change[..., :24].mean() > 0.02 and change[..., 200:230].mean() < 1e-3


@every
@pytest.mark.parametrize(("a", "b"), [(1e-6, 3e-6), (65535, -1000)])
def test_scale_and_offset_pass_through(make, a, b):
    module, x = make(), noisy(3, *depth(make), 20, 24, dtype=torch.float64)
    b *= not isinstance(module, td.RichardsonLucy)  # It counts from 0.
    close((module(a * x + b, a * 0.1) - b) / a, module(x, 0.1), 1e-7)
    close((module(a * x + b) - b) / a, module(x), 1e-7)
    error = (module((a * x + b).float(), a * 0.1) - b) / a - module(x, 0.1)
    assert error.abs().median() < 1e-5  # Rounding may tip a few steps.


@every
@pytest.mark.parametrize(("size", "value"), [(8, 137.0), (11, 0.8), (9, 0.0), (12, 1e-6)])
def test_a_constant_image_is_unchanged_with_finite_gradients(make, size, value):
    module = make(learnable=True)
    for level in (None, 0.0, 0.1 * value):
        x = torch.full((3, *depth(make), size, size), value, requires_grad=True)
        sigma = None if level is None else torch.tensor(level, requires_grad=True)
        result = module(x, sigma)
        close(result, x, 2e-6 * value)
        inputs = [x, *module.parameters(), *([] if sigma is None else [sigma])]
        grads = torch.autograd.grad(result, inputs, torch.randn_like(x), allow_unused=True)
        assert all(grad.isfinite().all() for grad in grads if grad is not None)


@every
def test_half_precision_computes_in_float32(make):
    module = make()
    for dtype in (torch.float16, torch.bfloat16):
        x = noisy(3, *depth(make), 16, 16, dtype=dtype)
        result = module(x, 1e-4)
        assert result.dtype == dtype and result.isfinite().all()
        assert torch.equal(module(x, 0.1), module(x.float(), 0.1).to(dtype))
    assert module((torch.rand(*depth(make), 16, 16) > 0.5).half() * 65504, 3000).isfinite().all()
    x = noisy(3, *depth(make), 16, 16)
    with torch.autocast("cpu"):
        under_autocast = module(x)
    assert torch.equal(under_autocast, module(x))


@every
def test_integers_keep_their_scale(make):
    module = make()
    x = (noisy(3, *depth(make), 16, 16, sigma=0.3) * 255).round().clamp(0, 255)
    for dtype in (torch.uint8, torch.int16, torch.uint16, torch.int32, torch.int64):
        limits = torch.iinfo(dtype)
        exact = module(x.double() if dtype.itemsize > 2 else x, 20)
        result = module(x.to(dtype), 20)
        assert result.dtype == dtype
        close(result.double(), exact.round().clamp(limits.min, min(limits.max, 1e6)), 0)


@every
def test_bad_calls_are_named(make):
    module, x = make(), torch.rand(1, 1, *depth(make), 8, 8)
    for dtype in (torch.bool,) if module._takes_complex else (torch.bool, torch.complex64):
        with pytest.raises(TypeError, match=str(dtype)):
            module(x.to(dtype))
    with pytest.raises(TypeError, match="ndarray"):
        module(x.numpy())
    with pytest.raises(ValueError, match=r"H, W\).*\(8,\)"):
        module(torch.rand(8))
    with pytest.raises(ValueError, match=r"\(3,\).*8, 8\)"):
        module(x, [0.1, 0.2, 0.3])
    for sigma in (-0.1, float("nan"), [-1.0], "high", True):
        with pytest.raises((ValueError, TypeError), match="sigma"):
            module(x, sigma)
    with pytest.warns(UserWarning, match="channels-last"):
        module(torch.rand(*depth(make), 6, 6, 3))


@denoisers
def test_bad_arguments_are_named(make):
    for name, value in [
        ("color", "cmyk"),
        ("sigma", -1),
        ("learnable", ("speed",)),
        ("learnable", 3),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            make(**{name: value})


@denoisers
def test_colour_is_denoised_as_luminance_and_chroma(make):
    auto, independent = make(color="auto"), make(color="independent")
    x = noisy(3, *depth(make), 16, 16, dtype=torch.float64)
    basis = torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64)
    basis /= basis.norm(dim=1, keepdim=True)
    rotated = independent(torch.einsum("ij,j...->i...", basis, x), 0.1)
    # The learned stages denoise chroma with the help of luminance.
    alike = 1 if isinstance(auto, td.LearnedShrinkage | td.AutoDenoiser) else 3
    close(torch.einsum("ij,j...->i...", basis, auto(x, 0.1))[:alike], rotated[:alike], 1e-8)
    close(independent(x, 0.1), independent(x[:, None], 0.1)[:, 0], 1e-8)
    close(auto(x[:2], 0.1), independent(x, 0.1)[:2], 1e-8)


@denoisers
def test_psnr_rises(make):
    clean = photograph().expand(*depth(make), -1, -1)
    x = td.add_noise(clean, 0.15, seed=0)
    assert td.psnr(make()(x), clean) > td.psnr(x, clean) + 2


@every
def test_learnable_changes_only_what_an_optimiser_sees(make):
    fixed, learning, x = make(), make(learnable=True), noisy(*depth(make), 16, 16)
    assert not list(fixed.parameters())
    assert fixed.state_dict().keys() == learning.state_dict().keys()
    with torch.no_grad():
        for parameter in learning.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    fixed.load_state_dict(learning.state_dict())
    close(fixed(x), learning(x))
    assert not fixed(x).requires_grad


@every
def test_every_setting_gets_a_gradient_though_the_input_needs_none(make):
    module = make(learnable=True)
    clean = photograph(64, 64).expand(3, *depth(make), -1, -1)
    result = module(td.add_noise(clean, 0.05, "poisson-gaussian", gain=0.03, seed=0))
    if result.requires_grad:
        (result - clean).square().sum().backward()
    for name, parameter in module.named_parameters():
        for_coloured_noise = name.endswith(".scales")
        assert parameter.grad.isfinite().all() and (parameter.grad.any() or for_coloured_noise), (
            name
        )


@using_sigma
def test_gradients_reach_sigma(make):
    x = noisy(2, 3, *depth(make), 16, 16)
    for shape in [(), (2,), (16, 16)]:
        sigma = torch.full(shape, 0.1, requires_grad=True)
        make()(x, sigma).square().sum().backward()
        assert sigma.grad.isfinite().all() and sigma.grad.any()
    module = make(sigma=0.1, learnable=("sigma",))
    module(x).square().sum().backward()
    (parameter,) = module.parameters()
    assert parameter.grad != 0


@every
def test_gradcheck_and_gradgradcheck(make, both_forms):
    module = make(learnable=True)  # Surrogate gradients must not leak into those of x.
    x = (
        torch.randn(3, *depth(make), 9, 10, dtype=torch.float64) * torch.linspace(0.03, 0.4, 10)
    ).requires_grad_()
    options = {"fast_mode": True, "eps": 1e-7}
    assert torch.autograd.gradcheck(lambda x: module(x, 0.1), x, **options)
    assert torch.autograd.gradgradcheck(lambda x: module(x, 0.1), x, **options)


@every
def test_kernels_equal_the_plain_form(make):
    module = make(learnable=True).double()
    x = noisy(2, 3, *depth(make), 37, 42, dtype=torch.float64).requires_grad_()
    weights = torch.randn_like(x)

    def outcome():
        result = module(x)
        with torch.no_grad():
            inferred = module(x)
        return result, inferred, *torch.autograd.grad(result, [x, *module.parameters()], weights)

    with definitions():
        expected = outcome()
    torch.testing.assert_close(outcome(), expected)


@every
def test_runs_without_reading_values(make):
    x = torch.empty(2, 3, *depth(make), 20, 20, device="meta")
    result = make(learnable=True).to("meta")(x)
    assert result.is_meta and result.shape == x.shape


@every
@pytest.mark.skipif(torch.__version__ < "2.5", reason="slicing a fake tensor asks for a driver")
def test_runs_on_fake_cuda_tensors(make):
    module = make()
    with FakeTensorMode():
        tensors = dict(module.named_buffers())
        state = {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in tensors.items()}
        x = torch.empty(2, 3, *depth(make), 12, 12, device="cuda")
        result = torch.func.functional_call(module, state, (x,))
    assert result.device.type == "cuda" and result.shape == x.shape


@every
@pytest.mark.skipif(not DEVICES, reason="no GPU")
def test_a_gpu_agrees_with_the_cpu(make):
    x = noisy(2, 3, *depth(make), 32, 32)
    for device in DEVICES:
        result = make().to(device)(x.to(device))
        assert result.device.type == device
        assert_alike(result.cpu(), make()(x), 0.1)


@every
@pytest.mark.parametrize("form", [plain, without_kernels])
def test_each_pytorch_form_agrees_with_the_kernels_in_float32(make, form):
    x = noisy(2, 3, *depth(make), 32, 33)
    with form():
        result = make()(x)
    assert_alike(result, make()(x), 0.1)


class Tf32(TorchDispatchMode):
    """Rounds what convolutions read to ten bits of mantissa, as cuDNN does unless told not to."""

    def __init__(self, always):
        super().__init__()
        self.always = always

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name == "convolution" or (name == "_convolution" and (args[-1] or self.always)):
            bits = [(arg.contiguous().view(torch.int32) + 2**12) & -(2**13) for arg in args[:2]]
            args = *(arg.view(torch.float32) for arg in bits), *args[2:]
        return function(*args, **kwargs or {})


@every
@pytest.mark.parametrize("how", ["told not to round", "rounded all the same"])
def test_accuracy_and_an_offset_survive_tf32(make, how):
    """Eager mode, and an exported graph on a runtime that rounds."""
    module, scale = make(), 1 if how == "rounded all the same" else 300
    if isinstance(module, td.Deblurrer):
        scale = min(scale, 20)  # Beyond that, the rounding of float32 itself shows in the inverse.
    x = (scale * photograph(32, 32) + 0.1 * torch.randn(3, *depth(make, 5), 32, 32)) + 500
    expected = module(x.double(), 0.1).float()
    with Tf32(always=how == "rounded all the same"):
        assert_alike(module(x, 0.1), expected, 0.2)


@every
def test_can_be_made_on_the_meta_device_and_filled_later(make):
    real, x = make(learnable=True), noisy(3, *depth(make), 16, 16)
    with torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("error")
        emptied, assigned = make(learnable=True), make(learnable=True)
    assert all(value.is_meta for value in emptied.state_dict().values())
    emptied.to_empty(device="cpu").load_state_dict(real.state_dict())
    assigned.load_state_dict(real.state_dict(), assign=True)
    assert torch.equal(emptied(x), real(x)) and torch.equal(assigned(x), real(x))


@every
def test_second_derivatives_under_hooks_on_saved_tensors(make):
    module, x = (
        make(learnable=True),
        noisy(3, *depth(make), 12, 12, dtype=torch.float64).requires_grad_(),
    )

    def curvature():
        (slope,) = torch.autograd.grad(module(x, 0.1).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x)

    with torch.autograd.graph.save_on_cpu():
        hooked = curvature()
    torch.testing.assert_close(hooked, curvature())


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(isinstance(arg, torch.Tensor) and arg.is_floating_point() for arg in args):
            self.names.add(function.overloadpacket.__name__)
        return function(*args, **kwargs or {})


@every
@pytest.mark.thorough
def test_uses_nothing_that_deterministic_cuda_or_mps_refuses(make):
    """The list is from the docs of `torch.use_deterministic_algorithms`, in torch 2.4."""
    refused = (
        "median|kthvalue|cumsum|adaptive_|reflection_pad|avg_pool3d|histc|bincount|^put$|grid_s"
        "|trilinear|bicubic|upsample_linear1d"
    )
    module = make(learnable=True).to("meta")
    x = torch.empty(1, 3, *depth(make), 21, 22, device="meta", requires_grad=True)
    torch.use_deterministic_algorithms(True)
    try:
        with Recorder() as seen:
            (module(x) + module(x, x[0, 0].detach())).sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert not [name for name in seen.names if re.search(refused, name)]


@every
def test_copies_and_pickles_agree(make):
    module, x = make(learnable=True), noisy(*depth(make), 16, 16)
    expected = module(x)
    assert torch.equal(copy.deepcopy(module)(x), expected)
    assert torch.equal(pickle.loads(pickle.dumps(module))(x), expected)
    assert repr(module).startswith(type(module).__name__)
