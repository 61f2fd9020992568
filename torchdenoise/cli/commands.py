"""The commands and their options. Imports are deferred so that `--help` is fast."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchdenoise as td

from .methods import DEBLURRERS, make_method

app = typer.Typer(
    help="Denoise and deblur image files, preserving their format and metadata.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Inputs = Annotated[list[Path], Argument(metavar="IN...", help="Image files, or folders of them.")]
Output = Annotated[Path, Option("--output", "-o", help="Output folder, or file for one image.")]
OutputFile = Annotated[Path, Option("--output", "-o", help="The file to write.")]
_METHOD_HELP = "The method to use; 'torchdenoise methods' lists them."
Options = Annotated[
    list[str] | None, Option("--option", metavar="NAME=VALUE", help="Method setting; repeatable.")
]
_SIGMA_HELP = "Standard deviation of white noise, in the file's units. Estimated if omitted."
Sigma = Annotated[float | None, Option(min=0, help=_SIGMA_HELP)]
Extension = Annotated[str | None, Option("--format", help="Output format: png, tif, jpg, etc.")]
Dtype = Annotated[
    str | None, Option(help="Write unrounded float32 or float64 values (TIFF, .npy, NIfTI, FITS).")
]
Device = Annotated[str, Option(help="The PyTorch device to run on: cpu, cuda, mps, etc.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output files.")]
Skip = Annotated[bool, Option("--skip-existing", help="Skip existing outputs, to resume a run.")]
Limit = Annotated[float, Option("--max-megapixels", min=0, max=1e9, help="Reject larger images.")]
_MAX_MEGAPIXELS = 1000.0
Nodata = Annotated[
    float | None, Option(help="The value that marks missing pixels. Overrides the file's value.")
]
_NOISE_HELP = "The kind of noise: white, impulse, speckle, rician, stripes or periodic."
Noise = Annotated[str | None, Option(help=_NOISE_HELP, show_default="auto")]
_PSF_HELP = "PSF file (text, CSV, image), or gaussian:1.5, disk:3 or motion:15,30."
Verbose = Annotated[bool, Option("--verbose", "-v", help="Print each image's noise analysis.")]
_DIMS_HELP = "2 restores each page separately; 3 restores a stack as a volume."
_DIMS_DEFAULT = "2, but 3 to denoise NIfTI and video"
Dims = Annotated[
    int | None, Option("--spatial-dims", min=2, max=3, help=_DIMS_HELP, show_default=_DIMS_DEFAULT)
]


def _print_version(requested: bool) -> None:
    if requested:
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
    method: Annotated[str | None, Option(help=_METHOD_HELP, show_default="auto")] = None,
    noise: Noise = None,
    options: Options = None,
    model: Annotated[Path | None, Option(help="A saved module to use instead of --method.")] = None,
    sigma: Sigma = None,
    dims: Dims = None,
    extension: Extension = None,
    dtype: Dtype = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip: Skip = False,
    megapixels: Limit = _MAX_MEGAPIXELS,
    nodata: Nodata = None,
    verbose: Verbose = False,
) -> None:
    """Denoise files and folders."""
    if model is not None and (method or options or noise):
        raise ValueError("--model cannot be combined with --method, --option or --noise")
    if noise is not None:
        if method not in (None, "auto"):
            raise ValueError(f"--noise needs --method auto; add --option denoiser={method} to that")
        options = [*(options or ()), f"noise={noise}"]
    for_volumes = None
    if model is None:
        make = partial(make_method, method or "auto", options or ())
        module = make(spatial_dims=dims or 2)
        for_volumes = None if dims else partial(make, spatial_dims=3)
    elif (module := td.load(model)).spatial_dims != (dims or module.spatial_dims):
        raise ValueError(f"{model} contains a module for --spatial-dims {module.spatial_dims}")
    settings = sigma, extension, dtype, device, overwrite, skip, megapixels, nodata, verbose
    raise typer.Exit(_restore(module, inputs, output, *settings, for_volumes=for_volumes))


@app.command()
def deblur(
    inputs: Inputs,
    output: Output,
    psf: Annotated[
        str | None, Option(help=_PSF_HELP, show_default="estimated from each image")
    ] = None,
    size: Annotated[
        int | None,
        Option("--psf-size", min=1, max=4096, help="The largest side of an estimated PSF."),
    ] = None,
    save_psf: Annotated[
        Path | None,
        Option(help="Write the PSF estimated for one image: .csv, .txt, .npy, .tif, .png."),
    ] = None,
    method: Annotated[str, Option(help=_METHOD_HELP)] = "plug-and-play",
    resample_psf: Annotated[
        bool, Option(help="Resample a PSF file whose pixel size differs from the image's.")
    ] = True,
    options: Options = None,
    sigma: Sigma = None,
    dims: Dims = None,
    extension: Extension = None,
    dtype: Dtype = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip: Skip = False,
    megapixels: Limit = _MAX_MEGAPIXELS,
    nodata: Nodata = None,
    verbose: Verbose = False,
) -> None:
    """Deblur files and folders, with a given or an estimated point spread function (PSF)."""
    from ..io.psf import write_psf
    from .psf_option import check_psf_output, parse_psf_option
    from .restore import PsfOptions

    kernel: Any = [[1.0]]
    if psf is not None:
        if size is not None or save_psf is not None:
            raise ValueError("--psf-size and --save-psf are for an estimated PSF; leave out --psf")
        kernel, spacing = parse_psf_option(psf, dims or 2)
        psf_options = PsfOptions(spacing if resample_psf else None)
    elif dims == 3:
        raise ValueError("the PSF of a volume cannot be estimated; give --psf")
    else:
        psf_options = PsfOptions(None, True, size and (size - 1) // 2, [] if save_psf else None)
    if save_psf is not None:
        check_psf_output(save_psf, inputs, output, overwrite)
    module = make_method(method, options or (), DEBLURRERS, psf=kernel, spatial_dims=dims or 2)
    settings = sigma, extension, dtype, device, overwrite, skip, megapixels, nodata, verbose
    status = _restore(module, inputs, output, *settings, psf_options)
    if save_psf is not None and psf_options.found:
        write_psf(save_psf, psf_options.found[0].numpy(force=True))
    raise typer.Exit(status)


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
    psf: Any = None,
    for_volumes: Callable[[], Any] | None = None,
) -> int:
    from .batch import run_jobs
    from .device import resolve_device
    from .plan import plan_jobs
    from .restore import PsfOptions, Restorer, tiled_if_possible
    from .stacks import restore_pages

    if overwrite and skip:
        raise ValueError("give --overwrite or --skip-existing, not both")
    if dtype not in (None, "float32", "float64"):
        raise ValueError(f"--dtype must be float32 or float64; got {dtype!r}")
    target = resolve_device(device)
    jobs, ignored = plan_jobs(inputs, output, extension)
    module = tiled_if_possible(module).to(target)
    restorer = Restorer(module, sigma, target, psf or PsfOptions(), verbose)

    @cache
    def volume_restorer() -> Restorer:
        """For files that are volumes by default. The method or its options may not allow that."""
        try:
            own = for_volumes and tiled_if_possible(for_volumes()).to(target)
        except ValueError:
            return restorer
        return restorer if own is None else restorer._replace(module=own)

    restore = partial(restore_pages, restorer, volume_restorer, dtype, nodata)
    existing = "overwrite" if overwrite else "skip" if skip else "fail"
    return run_jobs(jobs, restore, existing, round(megapixels * 1e6), ignored)


@app.command()
def fit(
    noisy: Annotated[Path, Argument(help="A noisy image, or a folder of them.")],
    output: OutputFile,
    clean: Annotated[
        Path | None, Option(help="Ground truth or second exposures, with the same file names.")
    ] = None,
    method: Annotated[str, Option(help=_METHOD_HELP)] = "mixed-prior-bayes",
    options: Options = None,
    loss: Annotated[
        str | None,
        Option(help="Without --clean: sure, blind-spot or distill. By default it suits the noise."),
    ] = None,
    sigma: Annotated[
        float | None, Option(min=0, help="The true noise level, which the SURE loss needs.")
    ] = None,
    steps: Annotated[int, Option(min=1, help="The number of optimisation steps.")] = 150,
    seed: Annotated[int, Option(min=0, help="The random seed, for repeatable results.")] = 0,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    megapixels: Limit = _MAX_MEGAPIXELS,
) -> None:
    """Tune a method on your images, and save it for 'run --model'."""
    from ..functional.checks import sigma_warnings
    from .console import log
    from .device import resolve_device
    from .pages import read_tensors
    from .plan import check_output, paired_images

    sources, clean_paths = paired_images(noisy, clean)
    check_output(output, overwrite, sources + clean_paths)
    module = make_method(method, options or (), learnable=True).to(resolve_device(device))
    images, references = (
        [x for path in paths for x in read_tensors(path, round(megapixels * 1e6))]
        for paths in (sources, clean_paths)
    )
    if len(kinds := {f"{len(x)} channel(s) of {x.dtype}" for x in images + references}) > 1:
        raise ValueError(
            f"the images must match in channels and dtype; got {', '.join(sorted(kinds))}"
        )
    if not list(module.parameters()):
        raise ValueError(f"{method} has no tunable parameters")
    for message in sigma_warnings(images[0], sigma):
        log(f"warning: {sources[0]}: {message}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        history = td.fit(
            module, images, references or None, loss=loss, sigma=sigma, steps=steps, seed=seed
        )
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        log(f"warning: {message}")
    td.save(module, output)
    print(f"{module}\nThe loss was {history.loss}, as {history.reason}.\nWrote {output}")


@app.command()
def estimate(inputs: Inputs, megapixels: Limit = _MAX_MEGAPIXELS, nodata: Nodata = None) -> None:
    """Print each image's noise level in the file's units, and a full analysis on stderr."""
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
    check: Annotated[
        bool,
        Option(
            "--check",
            help="Compare each method's result and gradients on --device with the CPU reference.",
        ),
    ] = False,
    device: Device = "cpu",
) -> None:
    """Print the versions, devices, threads and kernel cache folder in use."""
    from .check import check_methods
    from .device import resolve_device
    from .info import compile_kernels, print_info

    if device != "cpu" and not check:
        raise ValueError("--device is the device to check, so give --check too")
    print_info()
    if fill_cache:
        compile_kernels()
    if check and not check_methods(resolve_device(device)):
        raise typer.Exit(1)


@app.command()
def compare(
    source: Annotated[Path, Argument(metavar="IN", help="An image. Only its centre is used.")],
    output: OutputFile = Path("comparison.png"),
    names: Annotated[
        list[str] | None, Option("--method", help="A method to compare; repeat it for several.")
    ] = None,
    sigma: Sigma = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    megapixels: Limit = _MAX_MEGAPIXELS,
) -> None:
    """Draw the results of several methods side by side, with zoomed crops and residuals."""
    from . import reports
    from .device import resolve_device
    from .plan import check_output

    check_output(output, overwrite, [source])
    names = names or ["auto", "mixed-prior-bayes", "wavelet-threshold", "modified-wiener"]
    reports.compare(source, output, names, sigma, resolve_device(device), round(megapixels * 1e6))


@app.command()
def demo(
    output: OutputFile = Path("demo.png"),
    sigma: Annotated[float, Option(min=0, help="Noise level to add, on the 0–255 scale.")] = 20.0,
    overwrite: Overwrite = False,
) -> None:
    """Add noise to a photograph, denoise it with each method, and draw the results."""
    from .demo import run_demo
    from .plan import check_output

    check_output(output, overwrite)
    run_demo(output, sigma)
