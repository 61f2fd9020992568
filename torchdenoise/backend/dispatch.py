"""The one place that picks what runs: a primitive's kernel, or its definition in PyTorch."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial, wraps
from importlib import import_module
from inspect import unwrap
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
Gradients = Sequence[Tensor | None]
_PLAIN = frozenset([Tensor, torch.nn.Parameter])

_loaded = cache(import_module)
_failure: str | None = None  # Why a kernel could not be built. No other is tried after that.


def primitive(
    *,
    when: Callable[..., bool] = lambda *_: True,
    backward: Callable[..., Gradients] | Literal["kernel"] | None = None,
    linear: bool = False,
) -> Callable[[Function], Function]:
    """Makes a function in `name.py` the definition of the kernel so called in `name_kernel.py`.

    The kernel runs on a CPU in eager mode. The definition runs elsewhere, under tracers, and where
    a gradient is wanted and there is no `backward`. Arguments are passed by position.

    Args:
        when: Whether the kernel takes these arguments; `never` if there is no kernel.
        backward: From the arguments and then each result's gradient, the gradient of each tensor
            among the arguments. It must be differentiable itself. `"kernel"` is such a function
            beside the kernel, with `_gradients` after its name; the definition stands in for it
            when a second derivative is wanted.
        linear: `backward` needs no argument's values. None are kept, and it gets None for them.
    """

    def decorate(definition: Function) -> Function:
        def find(gradients: bool) -> Callable[..., Any]:
            module, name = _loaded(f"{definition.__module__}_kernel"), definition.__name__
            if not gradients:
                return getattr(module, name)
            return lambda args, grads: getattr(module, f"{name}_gradients")(*args, *grads)

        return _dispatching(definition, find, when, backward, linear)

    return decorate


def pointwise(formula: Function) -> Function:
    """Makes a formula that treats each element on its own the definition of a derived kernel.

    That takes one pass forwards and one back, and keeps only the arguments. The formula may use
    what `lanes.Lanes` offers. Each of its results depends on tensors of the full size.
    """

    def find(gradients: bool) -> Callable[..., Any]:
        fusing = _loaded(f"{__package__}.fusing")
        return partial(fusing.gradients if gradients else fusing.evaluate, formula)

    return _dispatching(formula, find, lambda *_: True, "kernel", False)


def _dispatching(
    definition: Function,
    find_kernel: Callable[[bool], Callable[..., Any]],
    when: Callable[..., bool],
    backward: Callable[..., Gradients] | Literal["kernel"] | None,
    linear: bool,
) -> Function:
    """`find_kernel` gives the kernel, or for True its backward pass."""
    plain = unwrap(definition)
    defaults, named = plain.__defaults__ or (), plain.__code__.co_argcount

    def by_kernel(count: int, *both: Any) -> Gradients:
        failure = None
        if not torch.is_grad_enabled() and _suits_kernels(_tensors_in(both)):
            try:
                return find_kernel(True)(both[:count], both[count:])
            except Exception as error:
                failure = _summary(error)
        return _after(failure, _gradients_of(definition, both[:count], both[count:]))

    @wraps(definition)
    def run(*args: Any) -> Any:
        if torch.compiler.is_compiling():
            return definition(*args)
        args += defaults[len(defaults) + len(args) - named :]
        tensors, failure = _tensors_in(args), None
        if not needs_grad(*tensors):
            if _suits_kernels(tensors) and when(*args):
                try:  # It is built at its first call, by parts of Numba and LLVM that may fail.
                    return find_kernel(False)(*args)
                except Exception as error:
                    failure = _summary(error)
        elif backward == "kernel":
            if _suits_kernels(tensors) and when(*args):
                return _WithBackward.apply(run, partial(by_kernel, len(args)), False, *args)
        elif backward is not None and is_eager(*tensors) and (linear or when(*args)):
            return _WithBackward.apply(run, backward, linear, *args)
        return _after(failure, definition(*args))

    return cast(Function, run)


def _after(failure: str | None, result: Any) -> Any:
    """A kernel that failed where the reference gave a `result` is at fault, not its arguments."""
    if failure is not None:
        _turn_kernels_off(failure)
    return result


def _summary(error: Exception) -> str:
    """Of an error that the reference implementation may not have."""
    if isinstance(error, MemoryError):
        raise error
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _turn_kernels_off(reason: str) -> None:
    global _failure
    if _failure is None:
        _failure = reason
        warnings.warn(
            f"torchdenoise runs more slowly, as its CPU kernels cannot be built ({reason}). "
            "Set TORCHDENOISE_KERNELS=0 to do without them and without this warning",
            stacklevel=2,
        )


def why_kernels_are_off() -> str | None:
    """None if they are in use."""
    if os.environ.get("TORCHDENOISE_KERNELS") == "0":
        return "TORCHDENOISE_KERNELS is 0"
    return "NUMBA_DISABLE_JIT is set" if _is_jit_disabled() else _failure


@cache
def _is_jit_disabled() -> bool:
    try:
        return bool(vars(import_module("numba").config)["DISABLE_JIT"])
    except Exception as error:  # It lags behind NumPy, and its compiled library may not load.
        _turn_kernels_off(_summary(error))
        return False


def on_cpu(
    form: Callable[..., Any], when: Callable[..., bool] = lambda *_: True
) -> Callable[[Function], Function]:
    """Has `form` stand in for a step of a definition that PyTorch runs slowly on a CPU.

    It runs only where nothing but the values matters, so it may take many steps, and in place.
    """

    def decorate(step: Function) -> Function:
        @wraps(step)
        def run(x: Tensor, *args: Any) -> Any:
            suits = _is_eager_cpu([x]) and not needs_grad(x) and when(x, *args)
            return (form if suits else step)(x, *args)

        return cast(Function, run)

    return decorate


def never(*_: object) -> bool:
    return False


def recomputed(function: Function) -> Function:
    """Keeps only the arguments for the backward pass, which works the rest out again.

    The forward pass then needs no gradient, and so gets every kernel.
    """

    @wraps(function)
    def run(*args: Any) -> Any:
        tensors = _tensors_in(args)
        if not (is_eager(*tensors) and needs_grad(*tensors)):
            return function(*args)

        count = len(args)

        def backward(*both: Any) -> Gradients:
            return _gradients_of(function, both[:count], both[count:])

        return _WithBackward.apply(function, backward, False, *args)

    return cast(Function, run)


def _gradients_of(
    function: Callable[..., Any], args: Sequence[Any], grads: Sequence[Tensor]
) -> Gradients:
    """Autograd's answer for each tensor among `args`; None for one that wants no gradient."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, so that one argument's gradient leaves out what reaches it through another.
        args = [arg.view_as(arg) if isinstance(arg, Tensor) else arg for arg in args]
        results = function(*args)
    tensors, results = _tensors_in(args), [results] if isinstance(results, Tensor) else results
    pairs = [pair for pair in zip(results, grads, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [None] * len(tensors)
    outputs, incoming = zip(*pairs, strict=True)
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    pull_back = partial(torch.autograd.grad, create_graph=again, allow_unused=True)
    found = iter(pull_back(outputs, wanted, incoming))
    return [next(found) if tensor.requires_grad else None for tensor in tensors]


class _WithBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Any, backward: Any, linear: bool, *args: Any) -> Any:
        ctx.pull_back, ctx.args = backward, [None if isinstance(a, Tensor) else a for a in args]
        ctx.places = [place for place, arg in enumerate(args) if isinstance(arg, Tensor)]
        ctx.save_for_backward(*(() if linear else _tensors_in(args)))
        return run(*args)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = dict(zip(ctx.places, ctx.saved_tensors, strict=False))
        args = [saved.get(place, arg) for place, arg in enumerate(ctx.args)]
        with full_precision(grads[0].device.type):
            found = dict(zip(ctx.places, ctx.pull_back(*args, *grads), strict=False))
        return None, None, None, *map(found.get, range(len(args)))


def is_eager(*tensors: Tensor) -> bool:
    """Whether nothing is compiling, tracing, mapping or differentiating forwards."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return (
            not torch._C._are_functorch_transforms_active()
            and forward_ad._current_level < 0
            and _PLAIN.issuperset(map(type, tensors))
            and not any(map(torch._C._functorch.is_legacy_batchedtensor, tensors))
        )
    except AttributeError:  # These are private to PyTorch, and the definition is always right.
        return False


def needs_grad(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any([tensor.requires_grad for tensor in tensors])


def can_overwrite(*tensors: Tensor) -> bool:
    """Whether a step on these tensors may be done in place, with no one to see it."""
    return is_eager(*tensors) and not needs_grad(*tensors)


def can_read_values(*tensors: Tensor) -> bool:
    """Whether values may be looked at, to skip work that would change nothing."""
    return _is_eager_cpu(list(tensors))


def full_precision(device_type: str) -> AbstractContextManager[Any]:
    # The usual types are named, as older compilers cannot follow the query.
    has_autocast = device_type in ("cpu", "cuda") or torch.amp.is_autocast_available(device_type)
    if has_autocast and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()


def _tensors_in(args: Sequence[Any]) -> list[Tensor]:
    return [arg for arg in args if isinstance(arg, Tensor)]


def _suits_kernels(tensors: list[Tensor]) -> bool:
    dtype = tensors[0].dtype if tensors else None  # None within a formula that is being compiled.
    return (
        dtype in (torch.float32, torch.float64)
        and all([tensor.dtype is dtype and tensor.numel() for tensor in tensors])
        and _is_eager_cpu(tensors)
        and why_kernels_are_off() is None
    )


def _is_eager_cpu(tensors: list[Tensor]) -> bool:
    return is_eager(*tensors) and all([t.is_cpu for t in tensors]) and not _is_watched()


def _is_watched() -> bool:
    """Whether a dispatch mode is there to see every operation."""
    return bool(getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)())
