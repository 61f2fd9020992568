"""Figures that show results side by side."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..io.atomic import write_atomically

Panel = tuple[str, Tensor | None]
"""A title and a `(C, H, W)` image with values from 0 to 1. None leaves a gap."""


def draw_side_by_side(
    panels: Sequence[Panel], output: Path, columns: int = 4, large: Sequence[Panel] = ()
) -> None:
    """Draw the panels in a grid, under a row of `large` ones that has the same width."""
    columns = min(columns, len(panels))
    heights = [2.7 * columns / len(large) + 0.6] if large else []
    heights.append(3.1 * -(-len(panels) // columns))
    figure = Figure(figsize=(2.7 * columns, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for part, group, across, size in (
        (parts[0], large, len(large), 16),
        (parts[-1], panels, columns, 10),
    ):
        for index, (title, image) in enumerate(group, 1):
            if image is not None:
                axes = part.add_subplot(-(-len(group) // across), across, index)
                _show(axes, image).set_title(title, fontsize=size)
    _save(figure, output)


def draw_comparison(results: Mapping[str, Tensor], zoom: tuple[slice, slice], output: Path) -> None:
    """Draw a column per result, the input first: the whole image, a zoom and the residual."""
    noisy, *others = results.values()
    low, high = noisy.flatten().quantile(noisy.new_tensor([0.001, 0.999]))
    # All residuals share one scale, chosen so that the largest is clearly visible.
    scale = 6 * max(float((noisy - result).std(correction=0)) for result in others) or 1.0
    figure = Figure(figsize=(3.2 * len(results), 9.6), layout="constrained")
    grid = figure.subplots(3, len(results), squeeze=False)
    for (title, result), (whole, zoomed, residual) in zip(results.items(), grid.T, strict=True):
        shown = (result - low) / (float(high - low) or 1.0)
        _show(whole, shown).set_title(title, fontsize=11)
        _show(zoomed, shown[:, zoom[0], zoom[1]]).set_title("enlarged", fontsize=9)
        residual.set_axis_off()
        if result is not noisy:
            _show(residual, 0.5 + (noisy - result) / scale).set_title("removed", fontsize=9)
    _save(figure, output)


def _show(axes: Axes, image: Tensor) -> Axes:
    pixels = image[:3] if len(image) >= 3 else image[:1]
    axes.imshow(pixels.clamp(0, 1).movedim(0, -1).numpy(force=True), cmap="gray", vmin=0, vmax=1)
    axes.set_axis_off()
    return axes


def _save(figure: Figure, output: Path) -> None:
    encoded = io.BytesIO()
    figure.savefig(encoded, format=output.suffix[1:].lower() or "png", dpi=100)
    write_atomically(output, encoded.getvalue())
