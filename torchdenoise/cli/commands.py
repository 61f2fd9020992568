"""The commands and their options. Each imports its work late, so that help comes at once."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchdenoise as td

from .methods import DEBLURRERS, make_method

app = typer.Typer(
    help="Denoise and deblur image files, and change nothing else about them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Inputs = Annotated[list[Path], Argument(metavar="IN...", help="Image files, or folders of them.")]
Output = Annotated[Path, Option("--output", "-o", help="A folder; or a file, for a single image.")]
OneFile = Annotated[Path, Option("--output", "-o", help="The file to write.")]
_METHOD = "A name from 'torchdenoise methods'."
Options = Annotated[
    list[str] | None, Option("--option", metavar="NAME=VALUE", help="A setting of the method.")
]
Sigma = Annotated[
    float | None,
    Option(min=0, help="White noise's level in the file's units; else it is measured."),
]
Extension = Annotated[str | None, Option("--format", help="Convert to png, tif, jpg and so on.")]
Dtype = Annotated[
    str | None, Option(help="float32 or float64: write unrounded values, in a TIFF or .npy file.")
]
Device = Annotated[str, Option(help="cpu, cuda, mps and so on.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]
Skip = Annotated[bool, Option("--skip-existing", help="Leave outputs that exist; resumes a run.")]
Limit = Annotated[float, Option("--max-megapixels", min=0, max=1e9, help="Refuse a larger image.")]
_MEGAPIXELS = 1000.0
Nodata = Annotated[
    float | None, Option(help="The value that marks missing pixels, in place of the file's own.")
]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Show what is found in each image.")]
Dims = Annotated[
    int | None,
    Option(
        "--spatial-dims",
        min=2,
        max=3,
        help="3 restores a stack across its slices.",
        show_default="2",
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchdenoise {td.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    inputs: Inputs,
    output: Output,
    method: Annotated[str | None, Option(help=_METHOD, show_default="auto")] = None,
    options: Options = None,
    model: Annotated[Path | None, Option(help="A saved module, in place of a method.")] = None,
    sigma: Sigma = None,
    dims: Dims = None,
    extension: Extension = None,
    dtype: Dtype = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip: Skip = False,
    megapixels: Limit = _MEGAPIXELS,
    nodata: Nodata = None,
    verbose: Verbose = False,
) -> None:
    """Denoise files and folders."""
    if model is not None and (method or options):
        raise ValueError("--model holds its own method, so leave out --method and --option")
    if model is None:
        module = make_method(method or "auto", options or (), spatial_dims=dims or 2)
    elif (module := td.load(model)).spatial_dims != (dims or module.spatial_dims):
        raise ValueError(f"{model} holds a module for --spatial-dims {module.spatial_dims}")
    settings = sigma, extension, dtype, device, overwrite, skip, megapixels, nodata, verbose
    _restore(module, inputs, output, *settings)


@app.command()
def deblur(
    inputs: Inputs,
    output: Output,
    psf: Annotated[
        str, Option(help="A text, CSV or image file; or gaussian:1.5, disk:3 or motion:15,30.")
    ],
    method: Annotated[str, Option(help=_METHOD)] = "plug-and-play",
    resample_psf: Annotated[
        bool, Option(help="Resample a PSF file that declares another pixel size than the image.")
    ] = True,
    options: Options = None,
    sigma: Sigma = None,
    dims: Dims = None,
    extension: Extension = None,
    dtype: Dtype = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip: Skip = False,
    megapixels: Limit = _MEGAPIXELS,
    nodata: Nodata = None,
    verbose: Verbose = False,
) -> None:
    """Undo a known blur."""
    from .psf_option import psf_named

    kernel, spacing = psf_named(psf, dims or 2)
    module = make_method(method, options or (), DEBLURRERS, psf=kernel, spatial_dims=dims or 2)
    settings = sigma, extension, dtype, device, overwrite, skip, megapixels, nodata, verbose
    _restore(module, inputs, output, *settings, spacing if resample_psf else None)


def _restore(
    module: Any,
    inputs: list[Path],
    output: Path,
    sigma: float | None,
    extension: str | None,
    dtype: str | None,
    device: str,
    overwrite: bool,
    skip: bool,
    megapixels: float,
    nodata: float | None,
    verbose: bool,
    psf_spacing: tuple[float | None, ...] | None = None,
) -> None:
    from .batch import run_jobs
    from .device import checked_device
    from .plan import plan_jobs
    from .restore import Restorer, tiled_if_possible
    from .stacks import restored_pages

    if overwrite and skip:
        raise ValueError("give --overwrite or --skip-existing, not both")
    if dtype not in (None, "float32", "float64"):
        raise ValueError(f"--dtype must be float32 or float64; got {dtype!r}")
    place = checked_device(device)
    jobs, others = plan_jobs(inputs, output, extension)
    restorer = Restorer(tiled_if_possible(module).to(place), sigma, place, psf_spacing, verbose)
    restore = partial(restored_pages, restorer, dtype, nodata)
    existing = "overwrite" if overwrite else "skip" if skip else "fail"
    raise typer.Exit(run_jobs(jobs, restore, existing, round(megapixels * 1e6), others))


@app.command()
def fit(
    noisy: Annotated[Path, Argument(help="A noisy image, or a folder of them.")],
    output: OneFile,
    clean: Annotated[Path | None, Option(help="Their ground truth, under the same names.")] = None,
    method: Annotated[str, Option(help=_METHOD)] = "mixed-prior-bayes",
    options: Options = None,
    loss: Annotated[str | None, Option(help="Without --clean: sure or blind-spot.")] = None,
    sigma: Annotated[float | None, Option(min=0, help="The true noise level, for sure.")] = None,
    steps: Annotated[int, Option(min=1)] = 150,
    seed: Annotated[int, Option(min=0)] = 0,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    megapixels: Limit = _MEGAPIXELS,
) -> None:
    """Tune a method on your images, and save it for 'run --model'."""
    from ..functional.checks import sigma_warnings
    from .console import say
    from .device import checked_device
    from .pages import tensors_in
    from .plan import check_free, paired_images

    sources, truths = paired_images(noisy, clean)
    check_free(output, overwrite, sources + truths)
    module = make_method(method, options or (), learnable=True).to(checked_device(device))
    images, references = (
        [x for path in paths for x in tensors_in(path, round(megapixels * 1e6))]
        for paths in (sources, truths)
    )
    if len(kinds := {f"{len(x)} of {x.dtype}" for x in images + references}) > 1:
        raise ValueError(f"the images must have the same channels; got {', '.join(sorted(kinds))}")
    if not list(module.parameters()):
        raise ValueError(f"{method} has nothing to tune")
    for message in sigma_warnings(images[0], sigma):
        say(f"warning: {sources[0]}: {message}")
    td.fit(module, images, references or None, loss=loss, sigma=sigma, steps=steps, seed=seed)
    td.save(module, output)
    print(f"{module}\nWrote {output}")


@app.command()
def estimate(inputs: Inputs, megapixels: Limit = _MEGAPIXELS, nodata: Nodata = None) -> None:
    """Print each image's noise level in its own units, and on stderr what else is found in it."""
    from .reports import print_estimates

    raise typer.Exit(print_estimates(inputs, round(megapixels * 1e6), nodata))


@app.command()
def methods() -> None:
    """List the methods and their options."""
    from .reports import list_methods

    list_methods()


@app.command()
def info(
    fill_cache: Annotated[
        bool,
        Option("--compile", help="Compile the CPU kernels now, so that later runs start quickly."),
    ] = False,
) -> None:
    """Print the versions, devices, threads and kernel cache folder in use."""
    from .info import compile_kernels, print_info

    print_info()
    if fill_cache:
        compile_kernels()


@app.command()
def compare(
    source: Annotated[Path, Argument(metavar="IN", help="An image; its centre is used.")],
    output: OneFile = Path("comparison.png"),
    names: Annotated[
        list[str] | None, Option("--method", help="Repeat it to choose methods.")
    ] = None,
    sigma: Sigma = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    megapixels: Limit = _MEGAPIXELS,
) -> None:
    """Draw methods side by side, with zoomed crops and what each removed."""
    from . import reports
    from .device import checked_device
    from .plan import check_free

    check_free(output, overwrite, [source])
    names = names or ["auto", "mixed-prior-bayes", "wavelet-threshold", "modified-wiener"]
    reports.compare(source, output, names, sigma, checked_device(device), round(megapixels * 1e6))


@app.command()
def demo(
    output: OneFile = Path("demo.png"),
    sigma: Annotated[float, Option(min=0, help="Noise to add, on the 0–255 scale.")] = 20.0,
    overwrite: Overwrite = False,
) -> None:
    """Add noise to a photograph, denoise it with each method, and draw the results."""
    from .demo import run_demo
    from .plan import check_free

    check_free(output, overwrite)
    run_demo(output, sigma)
