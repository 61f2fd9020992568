"""Dispatch of each primitive to its CPU kernel or to its reference implementation in PyTorch."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial, wraps
from importlib import import_module
from inspect import unwrap
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
Gradients = Sequence[Tensor | None]
_PLAIN_TYPES = frozenset([Tensor, torch.nn.Parameter])

_is_reference_only = ContextVar("reference only", default=False)
_import_cached = cache(import_module)
_failure: str | None = None  # Why Numba does not load. Once set, no kernel is tried.
failed_kernels: dict[str, str] = {}  # By name, why a kernel failed. It is not tried again.


def primitive(
    *,
    when: Callable[..., bool] = lambda *_: True,
    backward: Callable[..., Gradients] | Literal["kernel"] | None = None,
    linear: bool = False,
) -> Callable[[Function], Function]:
    """Pair a reference implementation in `name.py` with the same-named kernel in `name_kernel.py`.

    The kernel runs on a CPU in eager mode. The reference runs on other devices, under tracing, and
    when a gradient is needed but there is no `backward`. Arguments are passed by position.

    Args:
        when: Returns whether the kernel supports the arguments; `never` if there is no kernel.
        backward: Maps the arguments, followed by the gradient of each result, to the gradient of
            each tensor argument. It must be differentiable. `"kernel"` selects `<name>_gradients`
            in the kernel's module, or the reference when a second derivative is needed.
        linear: If True, tensor arguments are not saved, and `backward` receives None for them.
    """

    def decorate(reference: Function) -> Function:
        def find(gradients: bool) -> Callable[..., Any]:
            module, name = _import_cached(f"{reference.__module__}_kernel"), reference.__name__
            if not gradients:
                return getattr(module, name)
            return lambda args, grads: getattr(module, f"{name}_gradients")(*args, *grads)

        return _make_dispatcher(reference, find, when, backward, linear)

    return decorate


def pointwise(formula: Function) -> Function:
    """Generate a fused kernel from an elementwise formula, which is also its reference.

    The forward and backward passes are one loop each, and only the arguments are saved. The formula
    may use the operations of `lanes.Lanes`. Each result must depend on tensors of the full size.
    """

    def find(gradients: bool) -> Callable[..., Any]:
        fusing = _import_cached(f"{__package__}.fusing")
        return partial(fusing.gradients if gradients else fusing.evaluate, formula)

    return _make_dispatcher(formula, find, lambda *_: True, "kernel", False)


def _make_dispatcher(
    reference: Function,
    find_kernel: Callable[[bool], Callable[..., Any]],
    when: Callable[..., bool],
    backward: Callable[..., Gradients] | Literal["kernel"] | None,
    linear: bool,
) -> Function:
    """Build the dispatcher. `find_kernel` returns the kernel or, given True, its backward pass."""
    unwrapped = unwrap(reference)
    defaults, arg_count = unwrapped.__defaults__ or (), unwrapped.__code__.co_argcount
    name = f"{reference.__module__}.{reference.__name__}"
    backward_name = f"{name}_gradients"

    def kernel_backward(count: int, *inputs: Any) -> Gradients:
        args, grads, failure = inputs[:count], inputs[count:], None
        is_wanted = not torch.is_grad_enabled() and backward_name not in failed_kernels
        if is_wanted and _can_use_kernels(_tensors_in(inputs)) and when(*args):
            try:
                return find_kernel(True)(args, grads)
            except Exception as error:
                failure = _summary(error)
        return _handle_failure(backward_name, failure, gradients_of(reference, args, grads))

    @wraps(reference)
    def run(*args: Any) -> Any:
        if torch.compiler.is_compiling():
            return reference(*args)
        args += defaults[len(defaults) + len(args) - arg_count :]
        tensors, failure = _tensors_in(args), None
        if not needs_grad(*tensors):
            if name not in failed_kernels and _can_use_kernels(tensors) and when(*args):
                try:  # The first call compiles the kernel, and Numba or LLVM may fail to do so.
                    return find_kernel(False)(*args)
                except Exception as error:
                    failure = _summary(error)
        elif backward == "kernel":
            if _can_use_kernels(tensors) and when(*args):
                return _WithBackward.apply(run, partial(kernel_backward, len(args)), False, *args)
        elif backward is not None and is_eager(*tensors) and (linear or when(*args)):
            return _WithBackward.apply(run, backward, linear, *args)
        return _handle_failure(name, failure, reference(*args))

    cast(Any, run).kernel_backward = kernel_backward
    return cast(Function, run)


def backward_pass(primitive: Any, args: Sequence[Any], grads: Gradients) -> Gradients:
    """Run the backward pass of a primitive that has a kernel for it, without its forward pass."""
    return primitive.kernel_backward(len(args), *args, *grads)


def _handle_failure(name: str, failure: str | None, result: Any) -> Any:
    """Return the reference's `result`. As it succeeded, a `failure` is the kernel's own fault."""
    if failure is not None:
        is_new = failure not in failed_kernels.values()  # One cause may stop many kernels.
        failed_kernels[name] = failure
        if is_new:
            _warn_of_failure(f"the CPU kernel of {name}", failure)
    return result


def _summary(error: Exception) -> str:
    """Summarise a kernel's error in one line. A `MemoryError` is raised again instead."""
    if isinstance(error, MemoryError):
        raise error
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _warn_of_failure(kernels: str, reason: str) -> None:
    warnings.warn(
        f"torchdenoise runs more slowly, as {kernels} cannot be built ({reason}). "
        "Set TORCHDENOISE_KERNELS=0 to disable the kernels and silence this warning",
        stacklevel=2,
    )


def why_kernels_are_off() -> str | None:
    """Return the reason why kernels are disabled, or None if they are enabled."""
    if os.environ.get("TORCHDENOISE_KERNELS") == "0":
        return "TORCHDENOISE_KERNELS is 0"
    return "NUMBA_DISABLE_JIT is set" if _is_jit_disabled() else _failure


@cache
def _is_jit_disabled() -> bool:
    global _failure
    try:
        return bool(vars(import_module("numba").config)["DISABLE_JIT"])
    except Exception as error:  # Numba may not support this NumPy, or its library may not load.
        _failure = _summary(error)
        _warn_of_failure("its CPU kernels", _failure)
        return False


@contextmanager
def reference_only() -> Iterator[None]:
    """In this thread, run on a CPU what a GPU would: no kernel, and no CPU version of a step."""
    token = _is_reference_only.set(True)
    try:
        yield
    finally:
        _is_reference_only.reset(token)


def on_cpu(
    cpu_version: Callable[..., Any], when: Callable[..., bool] = lambda *_: True
) -> Callable[[Function], Function]:
    """Use `cpu_version` in place of a step of a reference implementation that is slow on a CPU.

    It runs only in eager mode without gradients, so it may use many operations and work in place.
    """

    def decorate(step: Function) -> Function:
        @wraps(step)
        def run(x: Tensor, *args: Any) -> Any:
            applies = _is_eager_cpu([x]) and not needs_grad(x) and when(x, *args)
            return (cpu_version if applies else step)(x, *args)

        return cast(Function, run)

    return decorate


def on_export(
    exported_version: Callable[..., Any], when: Callable[..., bool] = lambda *_: True
) -> Callable[[Function], Function]:
    """Use `exported_version` in place of a step of a reference implementation during export."""

    def decorate(step: Function) -> Function:
        @wraps(step)
        def run(*args: Any) -> Any:
            return (exported_version if is_exporting() and when(*args) else step)(*args)

        return cast(Function, run)

    return decorate


def never(*_: object) -> bool:
    return False


def checkpointed(function: Function) -> Function:
    """Save only the arguments, and recompute the rest in the backward pass (checkpointing).

    The forward pass then runs without gradients, so it can use every kernel.
    """

    @wraps(function)
    def run(*args: Any) -> Any:
        tensors = _tensors_in(args)
        if not (is_eager(*tensors) and needs_grad(*tensors)):
            return function(*args)

        count = len(args)

        def backward(*inputs: Any) -> Gradients:
            return gradients_of(function, inputs[:count], inputs[count:])

        return _WithBackward.apply(function, backward, False, *args)

    return cast(Function, run)


def gradients_of(
    function: Callable[..., Any], args: Sequence[Any], grads: Gradients | Callable[..., Gradients]
) -> Gradients:
    """Compute by autograd the gradient of each tensor in `args`, or None if it needs none.

    `grads` has the gradient of each resulting tensor, or is a function from the results to those.
    """
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Use views, so that an argument's gradient excludes paths through another argument.
        args = [arg.view_as(arg) if isinstance(arg, Tensor) else arg for arg in args]
        results = function(*args)
    tensors, results = _tensors_in(args), [results] if isinstance(results, Tensor) else results
    grads = grads(*results) if callable(grads) else grads
    pairs = [
        pair for pair in zip(_tensors_in(results), grads, strict=True) if pair[0].requires_grad
    ]
    if not pairs:
        return [None] * len(tensors)
    outputs, incoming = zip(*pairs, strict=True)
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    differentiate = partial(torch.autograd.grad, create_graph=create_graph, allow_unused=True)
    computed = iter(differentiate(outputs, wanted, incoming))
    return [next(computed) if tensor.requires_grad else None for tensor in tensors]


class _WithBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Any, backward: Any, linear: bool, *args: Any) -> Any:
        ctx.backward_function, ctx.args = (
            backward,
            [None if isinstance(a, Tensor) else a for a in args],
        )
        ctx.positions = [position for position, arg in enumerate(args) if isinstance(arg, Tensor)]
        ctx.save_for_backward(*(() if linear else _tensors_in(args)))
        return run(*args)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = dict(zip(ctx.positions, ctx.saved_tensors, strict=False))
        args = [saved.get(position, arg) for position, arg in enumerate(ctx.args)]
        with full_precision(grads[0].device.type):
            computed = dict(zip(ctx.positions, ctx.backward_function(*args, *grads), strict=False))
        return None, None, None, *map(computed.get, range(len(args)))


def is_eager(*tensors: Tensor) -> bool:
    """Return whether no compilation, tracing, `vmap` or forward-mode differentiation is active."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return (
            not are_transforms_active()
            and _PLAIN_TYPES.issuperset(map(type, tensors))
            and not any(map(torch._C._functorch.is_legacy_batchedtensor, tensors))
        )
    except AttributeError:  # This PyTorch API is private. The reference is always safe.
        return False


def are_transforms_active() -> bool:
    """Return whether this is within a transform of `torch.func`, or forward-mode autograd."""
    try:
        return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    except AttributeError:  # These PyTorch APIs are private. The reference is always safe.
        return True


def is_exporting() -> bool:
    """Return whether `torch.export` or `torch.jit.trace` is making a graph to be run elsewhere."""
    if not torch.compiler.is_dynamo_compiling():
        return torch.compiler.is_compiling() or torch.jit.is_tracing()
    from . import compiler_constants

    return compiler_constants.is_exporting()


def can_use_operations() -> bool:
    """Return whether `torch.compile` is making a graph that may hold this library's operations."""
    if not torch.compiler.is_dynamo_compiling():
        return False
    from . import compiler_constants

    return not (compiler_constants.is_exporting() or compiler_constants.are_transforms_active())


def needs_grad(*tensors: Tensor) -> bool:
    """Return whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any([tensor.requires_grad for tensor in tensors])


def can_overwrite(*tensors: Tensor) -> bool:
    """Return whether these tensors can be overwritten without affecting autograd or tracing."""
    return is_eager(*tensors) and not needs_grad(*tensors)


def can_read_values(*tensors: Tensor) -> bool:
    """Return whether code may branch on the values of these tensors, to skip unnecessary work."""
    return _is_eager_cpu(list(tensors))


def full_precision(device_type: str) -> AbstractContextManager[Any]:
    # Test the common device types first: older `torch.compile` cannot trace the query.
    has_autocast = device_type in ("cpu", "cuda") or torch.amp.is_autocast_available(device_type)
    if has_autocast and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()


def _tensors_in(args: Sequence[Any]) -> list[Tensor]:
    return [arg for arg in args if isinstance(arg, Tensor)]


def _can_use_kernels(tensors: list[Tensor]) -> bool:
    dtype = tensors[0].dtype if tensors else None  # There are no tensors while a formula is traced.
    return (
        dtype in (torch.float32, torch.float64)
        and all([tensor.dtype is dtype and tensor.numel() for tensor in tensors])
        and _is_eager_cpu(tensors)
        and why_kernels_are_off() is None
    )


def _is_eager_cpu(tensors: list[Tensor]) -> bool:
    if not (is_eager(*tensors) and all([t.is_cpu for t in tensors])):
        return False
    return not (_has_dispatch_mode() or _is_reference_only.get())


def _has_dispatch_mode() -> bool:
    """Return whether a PyTorch dispatch mode is active, which must see every operation."""
    return bool(getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)())
