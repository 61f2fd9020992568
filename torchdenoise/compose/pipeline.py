"""Modules applied one after another."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from ..inputs.arguments import short_repr
from ..inputs.images import as_float
from .parts import Composite, as_estimate, call, checked_submodule, default_sigma


class Pipeline(Composite):
    """Applies its stages in turn, without rounding in between.

    A `sigma` goes to the first stage only, since each stage changes the noise. A later stage uses
    its constructor's σ, or else estimates the remaining noise. A stage may be any `nn.Module` that
    keeps the shape of its input.

    Args:
        stages: The modules, first to last.
        spatial_dims: By default that of the stages. Pass 3 for a 3-D module from another library.

    Notes:
        The run time is the sum of the stages' times. Put the filters for impulses, stripes and
        periodic patterns first, because a denoiser would spread those faults. The noise that a
        denoiser leaves is not white, so give a second denoiser its own `sigma`.

    See Also:
        - `ImpulseFilter`: A typical first stage.
        - `denoise`: Applies such a first stage itself, if the kind of noise is named.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> chain = td.Pipeline(td.MedianFilter(), td.WaveletThreshold(sigma=0.04))
        >>> result = chain(noisy)
    """

    stages: Any
    _takes_complex = True  # Each stage decides for itself.

    def __init__(self, *stages: nn.Module, spatial_dims: int | None = None) -> None:
        modules = nn.ModuleList([s for s in stages if isinstance(s, nn.Module)])
        super().__init__(modules, spatial_dims)
        self.stages = stages

    def _checked(self, name: str, value: Any) -> Any:
        if name != "stages" or isinstance(value, nn.ModuleList):
            return value
        listed = value if isinstance(value, list | tuple | nn.Sequential) else ()
        if not listed or not all(isinstance(stage, nn.Module) for stage in listed):
            raise TypeError(
                f"stages must be one or more modules, as in Pipeline(a, b); got {short_repr(value)}"
            )
        return nn.ModuleList(
            [checked_submodule("each stage", stage, self._spatial_ndim) for stage in listed]
        )

    def __getitem__(self, index: int | slice) -> nn.Module:
        chosen = list(self.stages)[index]
        if isinstance(chosen, list):
            return Pipeline(*chosen, spatial_dims=self._spatial_ndim)
        return chosen

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self.stages)

    def __len__(self) -> int:
        return len(self.stages)

    def _arguments(self) -> dict[str, Any]:
        return {"stages": tuple(self.stages), **super()._arguments()}

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return default_sigma(self.stages[0], like)

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        return as_estimate(self.stages[0], sigma)

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        x = as_float(x)
        for index, stage in enumerate(self.stages):
            x = call(stage, x, sigma if index == 0 else None)
        return x
