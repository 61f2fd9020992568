"""Saving a module as one safetensors file, in the format that docs/tuning.md describes."""

import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import upgrade_loaded
from ..base.module import ImageModule
from ..inputs.arguments import short_repr
from ..io.atomic import write_atomically

FORMAT_VERSION = 1
_STATE = "state."


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save a module and its submodules. The file is written atomically.

    Args:
        module: A torchdenoise module, which may contain others.
        path: The safetensors file to write.

    Returns:
        None. The file holds the constructor's arguments and the `state_dict`.

    See Also:
        - `load`: Reads the file.
        - `fit`: Tunes a module before it is saved.

    Examples:
        >>> import tempfile, torchdenoise as td
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = f"{folder.name}/layer.safetensors"
        >>> td.save(td.Pipeline(td.MedianFilter(), td.LocalWiener(3)), path)
        >>> folder.cleanup()
    """
    from safetensors.torch import save as serialise

    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torchdenoise module; got {short_repr(module)}")
    tensors = {_STATE + name: value for name, value in module.state_dict().items()}
    description = json.dumps(_describe(module, tensors, []))
    metadata = {"format": "torchdenoise", "version": str(FORMAT_VERSION), "module": description}
    frozen = [name for name, value in module.named_parameters() if not value.requires_grad]
    metadata["frozen"] = json.dumps(frozen)
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    write_atomically(Path(path), serialise(copies, metadata))


def load(path: str | os.PathLike[str]) -> ImageModule:
    """Load a module that `save` wrote, onto the CPU. Nothing in the file is run as code.

    Args:
        path: A file that `save` wrote, in this release or an earlier one.

    Returns:
        The module, with its saved settings and parameters.

    See Also:
        - `save`: Writes the file.
        - `fit`: Tunes a loaded module further, if it is learnable.

    Examples:
        >>> import tempfile, torchdenoise as td
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = f"{folder.name}/layer.safetensors"
        >>> td.save(td.LocalWiener(3), path)
        >>> td.load(path).window
        3
        >>> folder.cleanup()
    """
    from safetensors import SafetensorError, safe_open

    with open(path, "rb"):  # Raises the standard errors for a missing file or a folder.
        pass
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is no safetensors file ({error})") from None
    if metadata.get("format") != "torchdenoise":
        raise ValueError(f"{path} is a safetensors file, but was not written by torchdenoise.save")
    if metadata.get("version") != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {metadata.get('version')}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade torchdenoise"
        )
    try:
        module = _build(json.loads(metadata["module"]), tensors, [])
        state = {k.removeprefix(_STATE): v for k, v in tensors.items() if k.startswith(_STATE)}
        module.load_state_dict(_tie_parameters(state, module), assign=True)
        for name in json.loads(metadata.get("frozen", "[]")):
            module.get_parameter(name).requires_grad_(False)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or needs a newer torchdenoise: {error}") from None
    return module


def _tie_parameters(state: dict[str, Tensor], module: nn.Module) -> dict[str, Tensor]:
    """Make the state use a single Parameter wherever the module shares one between names."""
    shared: dict[nn.Parameter, nn.Parameter] = {}
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if name in state:  # A module fills in a setting that is newer than the file.
            state[name] = shared.setdefault(parameter, nn.Parameter(state[name]))
    return state


def _public_class(name: str) -> Any:
    found = getattr(import_module("torchdenoise"), name, None)
    return found if isinstance(found, type) and issubclass(found, ImageModule) else None


def _describe(value: Any, tensors: dict[str, Tensor], seen: list[nn.Module]) -> Any:
    """Convert an argument to JSON. Tensors go to `tensors`; `seen` tracks shared modules."""
    if isinstance(value, nn.Module):
        kind = type(value)
        if not isinstance(value, ImageModule) or _public_class(kind.__name__) is not kind:
            raise TypeError(
                f"save stores only torchdenoise's own modules; got {kind.__name__}. "
                "Save the state_dict of a model that contains other modules"
            )
        if value in seen:
            return {"same_as": seen.index(value)}
        arguments = {
            # Store the initial value, which is known to be valid. The state has the learned part.
            name: value.settings[stored].read(learned=False)
            if (stored := value._stored_as.get(name, name)) in value.settings
            else argument
            for name, argument in value._arguments().items()
        }
        described = {name: _describe(item, tensors, seen) for name, item in arguments.items()}
        seen.append(value)
        return {"class": kind.__name__, "arguments": described}
    if isinstance(value, Tensor):
        same = (key for key in tensors if tensors[key] is value and key.startswith("argument"))
        name = next(same, f"argument.{len(tensors)}")
        tensors[name] = value
        return {"tensor": name, "parameter": isinstance(value, nn.Parameter)}
    if isinstance(value, tuple | list):
        return [_describe(item, tensors, seen) for item in value]
    return value.initial_seed() if isinstance(value, torch.Generator) else value


def _build(description: Any, tensors: dict[str, Tensor], built: list[ImageModule]) -> Any:
    if isinstance(description, list):
        return tuple(_build(item, tensors, built) for item in description)
    if not isinstance(description, dict):
        return description
    if "same_as" in description:
        return built[description["same_as"]]
    if "tensor" in description:
        name = description["tensor"]
        if description["parameter"] and not isinstance(tensors[name], nn.Parameter):
            tensors[name] = nn.Parameter(tensors[name])
        return tensors[name]
    kind = _public_class(description["class"])
    if kind is None:
        raise ValueError(f"there is no module {description['class']!r}")
    arguments = {k: _build(item, tensors, built) for k, item in description["arguments"].items()}
    built.append(kind(*arguments.pop("stages", ()), **arguments))
    upgrade_loaded(built[-1])
    return built[-1]
