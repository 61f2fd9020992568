"""A module's call as one opaque operation of `torch.compile`, which then runs the CPU kernels.

Tracing the reference implementation takes minutes, and gives slower code on a CPU. The operation
records its own autograd graph, so that the backward pass need not repeat the forward pass.
"""

import itertools
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.dispatch import full_precision, why_kernels_are_off
from ..inputs.images import from_batch
from ..noise.profile import NoiseProfile

Inputs = Sequence[Tensor | None]
_NOISE_TENSORS = len(NoiseProfile._fields) - 1
_AUTOGRAD_KEYS = "AutogradFunctionality", "ADInplaceOrView"
_VIEW_KEYS = "Conjugate", "Negative", "ZeroTensor"  # Without the first, `conj` has no effect.
_OWN_PACKAGES = __name__.split(".")[0] + ".", "torch.nn.modules.container"

_modules = weakref.WeakValueDictionary[int, nn.Module]()
_graphs: dict[int, tuple[Tensor, list[Tensor]]] = {}  # By ticket: a result and its leaves.
_numbers = itertools.count(1)

_library = torch.library.Library("torchdenoise", "DEF")
_CALL = "Tensor?[] inputs, int module, bool opponent, int[] wanted"
_library.define(f"forward({_CALL}) -> (Tensor, Tensor)")
_library.define(f"backward(Tensor grad, Tensor ticket, {_CALL}) -> Tensor[]")


def opaque_call(module: nn.Module, x: Tensor, noise: Any) -> Tensor | None:
    """While compiling: the result for a batch, or None if the call is to be traced instead."""
    # Where PyTorch cannot tell compiling from exporting, both get the reference implementation.
    is_exporting = getattr(torch.compiler, "is_exporting", lambda: True)()
    if is_exporting or not x.is_cpu or torch._C._are_functorch_transforms_active():
        return None
    if not (number := _register(module, id(module))):  # `id` ties the graph to this very module.
        return None
    is_profile = isinstance(noise, NoiseProfile)
    parts = [*noise[:4], *noise[5:]] if is_profile else [noise] + [None] * (_NOISE_TENSORS - 1)
    inputs = [x, *parts, *module.parameters(), *module.buffers()]
    wanted = [k for k, v in enumerate(inputs) if v is not None and v.requires_grad]
    opponent = is_profile and noise.opponent
    if wanted and torch.is_grad_enabled() and (x.is_floating_point() or x.is_complex()):
        return _Call.apply(number, opponent, wanted, *inputs)
    return torch.ops.torchdenoise.forward(inputs, number, opponent, [])[0]


def _register(module: nn.Module, _: int) -> int:
    """Number the module. 0 if it holds other code than ours, which may have side effects."""
    is_ours = all(type(part).__module__.startswith(_OWN_PACKAGES) for part in module.modules())
    if not is_ours or why_kernels_are_off() is not None:
        return 0
    _modules[number := next(_numbers)] = module
    return number


# This is `torch.compiler.assume_constant_result`, which would take a second to import the compiler.
vars(_register)["_dynamo_marked_constant"] = True


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, number: int, opponent: bool, wanted: list[int], *inputs: Any) -> Tensor:
        ctx.call = number, opponent, wanted
        result, ticket = torch.ops.torchdenoise.forward(list(inputs), number, opponent, wanted)
        ctx.save_for_backward(ticket, *inputs)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        ticket, *inputs = ctx.saved_tensors
        computed = torch.ops.torchdenoise.backward(grad, ticket, inputs, *ctx.call)
        grads: list[Tensor | None] = [None] * len(inputs)
        for position, own in zip(ctx.call[2], computed, strict=True):
            grads[position] = own
        return None, None, None, *grads


def _run(inputs: Inputs, number: int, opponent: bool, wanted: list[int]) -> tuple[Tensor, Any]:
    values: list[Any] = [None if v is None else v.detach() for v in inputs]
    leaves = [values[position].requires_grad_() for position in wanted]
    x, parts, module = values[0], values[1 : 1 + _NOISE_TENSORS], _modules[number]
    noise = parts[0] if parts[1] is None else NoiseProfile._make([*parts[:4], opponent, *parts[4:]])
    own = map(id, itertools.chain(module.parameters(), module.buffers()))
    module = _with_tensors(module, dict(zip(own, values[1 + _NOISE_TENSORS :], strict=True)))
    with torch.set_grad_enabled(bool(wanted)), full_precision("cpu"):
        return from_batch(module._process(x, noise), x), leaves


def _with_tensors(module: Any, tensors: dict[int, Tensor]) -> Any:
    """A shallow copy with the graph's tensors. `functional_call` would affect other threads."""
    copy = object.__new__(type(module))
    state = vars(copy)
    state.update(vars(module))
    for kind in ("_parameters", "_buffers"):
        state[kind] = {name: tensors.get(id(value)) for name, value in state[kind].items()}
    parts = state["_modules"].items()
    state["_modules"] = {k: None if v is None else _with_tensors(v, tensors) for k, v in parts}
    return copy


def _unshared(results: Sequence[Tensor], inputs: Inputs) -> Iterator[Tensor]:
    """The compiler expects dense results that share no memory."""
    used = {v.untyped_storage().data_ptr() for v in inputs if v is not None}
    for result in results:
        result = result.detach().resolve_conj().contiguous()
        is_shared = result.storage_offset() or result.untyped_storage().data_ptr() in used
        yield (result := result.clone() if is_shared else result)
        used.add(result.untyped_storage().data_ptr())


def _forward(inputs: Inputs, *call: Any) -> tuple[Tensor, Tensor]:
    result, leaves = _run(inputs, *call)
    ticket = torch.tensor(key := next(_numbers))
    if not leaves:
        return next(_unshared([result], inputs)), ticket
    # The graph lives as long as the compiled graph keeps the ticket for its backward pass.
    _graphs[key] = result, leaves
    weakref.finalize(ticket.untyped_storage(), _graphs.pop, key)
    return result.detach().clone(memory_format=torch.contiguous_format), ticket


def _backward(grad: Tensor, ticket: Tensor, inputs: Inputs, *call: Any) -> list[Tensor]:
    # A hook on saved tensors may have replaced the ticket by a copy.
    result, leaves = _graphs.get(int(ticket)) or _run(inputs, *call)
    if not result.requires_grad:
        return [leaf.new_zeros(leaf.shape) for leaf in leaves]
    options = {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    return list(_unshared(torch.autograd.grad(result, leaves, grad, **options), [grad, *inputs]))


@contextmanager
def _as_in_eager_mode() -> Iterator[None]:
    """PyTorch turns off parts of its dispatcher within an operation. No public API undoes that."""
    with ExitStack() as stack:
        for name in _VIEW_KEYS + (() if torch.is_inference_mode_enabled() else _AUTOGRAD_KEYS):
            key = getattr(torch._C.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def _forward_shapes(inputs: Any, *_: Any) -> tuple[Tensor, Tensor]:
    return inputs[0].new_empty(inputs[0].shape), inputs[0].new_empty((), dtype=torch.int64)


def _backward_shapes(grad: Tensor, ticket: Tensor, inputs: Any, *call: Any) -> list[Tensor]:
    return [inputs[position].new_empty(inputs[position].shape) for position in call[-1]]


for _name, _kernel, _shapes in (
    ("forward", _forward, _forward_shapes),
    ("backward", _backward, _backward_shapes),
):
    _library.impl(_name, _as_in_eager_mode()(_kernel), "CPU")
    _library.impl(_name, _shapes, "Meta")
