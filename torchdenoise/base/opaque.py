"""A module's call as one opaque operation of `torch.compile`, which then runs the CPU kernels.

Tracing the reference implementation takes minutes, and gives slower code on a CPU. The backward
operation repeats the forward pass from the inputs that the compiler saved. It must not keep tensors
of its own from the first pass, because the compiler reuses their memory.
"""

import secrets
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.dispatch import can_use_operations, full_precision, gradients_of
from ..noise.profile import NoiseProfile

_OWN_PACKAGES = __name__.split(".")[0] + ".", "torch.nn.modules.container"
_PROFILE_TENSORS = tuple(name for name in NoiseProfile._fields if name != "opponent")
_CALL = "Tensor[] inputs, str fields, bool opponent"
_FORWARD = f"(Tensor handle, {_CALL}) -> (Tensor, Tensor)"
_BACKWARD = f"(Tensor grad, Tensor handle, Tensor ticket, {_CALL}, SymInt[] wanted) -> Tensor[]"

_modules = weakref.WeakValueDictionary[int, nn.Module]()  # By handle.
_snapshots: dict[int, nn.Module] = {}  # By ticket: a module as it was in a forward pass.


def new_handle(module: nn.Module) -> Tensor:
    """Identify a module by a tensor, so that one graph serves all modules of the same form."""
    _modules[number := _new_number()] = module
    return torch.tensor(number, device="cpu")


def _new_number() -> int:
    return secrets.randbits(63)  # A number from another process must not name a module here.


def can_be_opaque(module: nn.Module, x: Tensor) -> bool:
    """While compiling: whether the call can be one operation, or must be traced."""
    from ..backend import compiler_constants

    is_usable = x.is_cpu and can_use_operations() and compiler_constants.are_kernels_on()
    return is_usable and _has_only_our_code(module)


def _has_only_our_code(module: nn.Module) -> bool:
    """Other code may have side effects, which includes the hooks of submodules."""
    for part in module.children():
        hooks = part._forward_hooks, part._forward_pre_hooks, part._backward_hooks
        if any([len(found) > 0 for found in hooks]) or not _has_only_our_code(part):
            return False
    return type(module).__module__.startswith(_OWN_PACKAGES)


def opaque_call(module: Any, x: Tensor, noise: Tensor | NoiseProfile | None) -> Tensor:
    """While compiling: the result for a batch."""
    if isinstance(noise, NoiseProfile):
        names = [name for name in _PROFILE_TENSORS if getattr(noise, name) is not None]
        parts, opponent = [getattr(noise, name) for name in names], noise.opponent
    else:
        names, parts, opponent = ([], [], False) if noise is None else (["sigma"], [noise], False)
    inputs = [x, *parts, *_tensors_of(module)]
    return _forward(module._opaque_handle, inputs, " ".join(names), opponent)[0]


def _tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers, in the order of `_copy`. A shared one appears at each place."""
    own = [*module._parameters.values(), *module._buffers.values()]
    tensors = [tensor for tensor in own if tensor is not None]
    for part in module._modules.values():
        tensors += [] if part is None else _tensors_of(part)
    return tensors


def _copy(module: Any, tensors: Iterator[Tensor], generators: dict[Any, Any] | None = None) -> Any:
    """A shallow copy with other tensors. `functional_call` would affect other threads.

    If `generators` is given, it collects copies of the random generators, which the copy then uses.
    """
    copy = object.__new__(type(module))
    state = vars(copy)
    state.update(vars(module))
    for kind in ("_parameters", "_buffers"):
        state[kind] = {k: None if v is None else next(tensors) for k, v in state[kind].items()}
    parts = state["_modules"].items()
    state["_modules"] = {k: None if v is None else _copy(v, tensors, generators) for k, v in parts}
    if generators is not None and not isinstance(generator := state.get("generator", 0), int):
        twin = torch.Generator().set_state((generator or torch.default_generator).get_state())
        state["generator"] = generators.setdefault(generator, twin)
    return copy


def _call(module: nn.Module, inputs: Sequence[Tensor], fields: str, opponent: bool) -> Tensor:
    tensors = iter(inputs)
    x, parts = next(tensors), {name: next(tensors) for name in fields.split()}
    noise = NoiseProfile(**parts, opponent=opponent) if len(parts) > 1 else parts.get("sigma")
    return _copy(module, tensors).forward(x.contiguous(), noise)


def _snapshot(module: nn.Module) -> nn.Module:
    """A copy that later assignments do not affect, and that draws the same random numbers."""
    return _copy(module, iter(_tensors_of(module)), {})


@torch.library.custom_op("torchdenoise::forward", mutates_args=(), schema=_FORWARD)
def _forward(
    handle: Tensor, inputs: list[Tensor], fields: str, opponent: bool
) -> tuple[Tensor, Tensor]:
    """Return the result, and a ticket by which the backward pass finds the module's settings."""
    module, ticket = _modules[int(handle)], torch.tensor(number := _new_number(), device="cpu")
    # The module may be changed or deleted before the backward pass.
    _snapshots[number] = _snapshot(module)
    weakref.finalize(ticket.untyped_storage(), _snapshots.pop, number)
    (result,) = _run_as_in_eager_mode(
        lambda: _unshared([_call(module, inputs, fields, opponent)], inputs)
    )
    return result, ticket


def _gradients(
    grad: Tensor,
    handle: Tensor,
    ticket: Tensor,
    inputs: Sequence[Tensor],
    fields: str,
    opponent: bool,
    wanted: Sequence[int],
) -> list[Tensor]:
    # A hook on saved tensors may have replaced the ticket by a copy, and so released the snapshot.
    module = _snapshots[int(ticket)] if int(ticket) in _snapshots else _modules[int(handle)]

    def repeat(*tensors: Tensor) -> Tensor:
        return _call(_snapshot(module), tensors, fields, opponent)

    with full_precision("cpu"):
        grads = gradients_of(repeat, inputs, [grad])
    return [torch.zeros_like(inputs[k]) if (found := grads[k]) is None else found for k in wanted]


@torch.library.custom_op("torchdenoise::backward", mutates_args=(), schema=_BACKWARD)
def _backward(
    grad: Tensor,
    handle: Tensor,
    ticket: Tensor,
    inputs: list[Tensor],
    fields: str,
    opponent: bool,
    wanted: list[int],
) -> list[Tensor]:
    def compute() -> list[Tensor]:
        leaves = [value.detach().requires_grad_(k in wanted) for k, value in enumerate(inputs)]
        grads = _gradients(grad, handle, ticket, leaves, fields, opponent, wanted)
        return _unshared(grads, [grad, *inputs])

    return _run_as_in_eager_mode(compute)


def _save(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
    handle, tensors, *ctx.noise_form = inputs
    ctx.wanted = [k for k, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.save_for_backward(handle, output[1], *tensors)


def _differentiate(ctx: Any, grad: Tensor, _: Any) -> tuple[Any, ...]:
    handle, ticket, *inputs = ctx.saved_tensors
    # Gradients are on for `create_graph=True`, which only a back end that runs eagerly allows.
    compute: Any = _gradients if torch.is_grad_enabled() else _backward
    grads = compute(grad, handle, ticket, inputs, *ctx.noise_form, ctx.wanted)
    by_position = dict(zip(ctx.wanted, grads, strict=True))
    return None, [by_position.get(k) for k in range(len(inputs))], None, None


_forward.register_autograd(_differentiate, setup_context=_save)


@_forward.register_fake
def _forward_shapes(handle: Tensor, inputs: list[Tensor], *_: Any) -> tuple[Tensor, Tensor]:
    return inputs[0].new_empty(inputs[0].shape), handle.new_empty(())


@_backward.register_fake
def _backward_shapes(*arguments: Any) -> list[Tensor]:
    _, _, _, inputs, _, _, wanted = arguments
    return [inputs[k].new_empty(inputs[k].shape) for k in wanted]


def _unshared(results: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The compiler expects contiguous results that share no memory."""
    used, unshared = {value.untyped_storage().data_ptr() for value in inputs}, []
    for result in results:
        result = result.detach().resolve_conj().resolve_neg().contiguous()
        is_shared = result.storage_offset() or result.untyped_storage().data_ptr() in used
        unshared.append(result.clone() if is_shared else result)
        used.add(unshared[-1].untyped_storage().data_ptr())
    return unshared


def _run_as_in_eager_mode(function: Callable[[], list[Tensor]]) -> list[Tensor]:
    """Call `function` without gradients, but with autograd, views and lazy conjugates working.

    Within an operation, PyTorch turns autograd off, and leaving inference mode turns it on again.
    Under a dispatch mode it turns the others off too, but only for the calling thread.
    """

    def run() -> list[Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            return function()

    if torch.tensor(1j, device="cpu").conj().mul(1j).item() == 1:
        return run()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()
