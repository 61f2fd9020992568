"""Figures that show results side by side."""

import io
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..io.atomic import write_atomically


def draw_side_by_side(panels: Mapping[str, Tensor], output: Path, columns: int = 4) -> None:
    """Draw titled `(C, H, W)` images, whose values run from 0 to 1, in a grid."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(2.7 * columns, 3.1 * rows), layout="constrained")
    for index, (title, image) in enumerate(panels.items(), 1):
        _show(figure.add_subplot(rows, columns, index), image).set_title(title, fontsize=10)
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
