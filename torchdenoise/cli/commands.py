"""The commands and their options. Each imports its work late, so that help comes at once."""

from pathlib import Path
from typing import Annotated

import typer

from .methods import DEFAULT_DENOISER, DENOISERS, make_denoiser

app = typer.Typer(
    help="Classical image denoisers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def run(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A grey or RGB image.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to write the result.")],
    method: Annotated[str, typer.Option(help=", ".join(DENOISERS))] = DEFAULT_DENOISER,
    sigma: Annotated[
        float | None, typer.Option(help="Noise level in the file's units. Estimated if left out.")
    ] = None,
) -> None:
    """Denoise an image file."""
    from .run import denoise_file

    denoise_file(source, output, make_denoiser(method), sigma)


@app.command()
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture.")] = Path("demo.png"),
    sigma: Annotated[float, typer.Option(min=0, help="Noise to add, on the 0–255 scale.")] = 20.0,
) -> None:
    """Add noise to a photograph, denoise it with each method, and draw the results."""
    from .demo import run_demo

    run_demo(output, sigma)
