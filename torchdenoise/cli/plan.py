"""Mapping input files to output paths. Nothing is written until all paths have been checked."""

import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..io.atomic import remove_partial_files
from ..io.formats import SUFFIXES, format_from_suffix
from ..io.formats.dicom import DICOM_HINT, is_dicom
from ..io.formats.extras import Extra
from .console import log


class Job(NamedTuple):
    source: Path
    target: Path


def find_images(
    inputs: Sequence[Path],
    exclude: Path | None = None,
    suits: Callable[[Extra], bool] = lambda _: True,
) -> tuple[list[Job], int]:
    """Return the images, each with its relative output path, and the number of other files.

    Files that need an extra are passed over unless it is installed and `suits` the run.
    """

    def why_not(path: Path) -> str | None:
        if (kind := format_from_suffix(path)) is None:
            return f"DICOM files are not supported; {DICOM_HINT}" if is_dicom(path) else ""
        if kind.extra is None:
            return None
        unsuited = f"{kind.extra.title} files do not suit this command or --format"
        return kind.extra.missing or (None if suits(kind.extra) else unsuited)

    found: list[Job] = []
    others: list[Path] = []
    for entry in inputs:
        if not entry.exists():
            raise FileNotFoundError(f"{entry} does not exist")
        if not entry.is_dir():
            files = [Job(entry, Path(entry.name))]
        else:
            # With several inputs, each folder keeps its name so that the contents do not mix.
            base = Path(entry.resolve().name if len(inputs) > 1 else "")
            paths = _walk(entry, exclude, ())
            files = [Job(path, base / path.relative_to(entry)) for path in paths]
        images = [job for job in files if why_not(job.source) is None or inputs == [job.source]]
        found += images
        others += {job.source for job in files} - {job.source for job in images}
    for reason, count in sorted(Counter(filter(None, map(why_not, others))).items()):
        log(f"warning: {count} file(s) ignored: {reason}")
    if not found:
        raise ValueError(f"no images ({', '.join(SUFFIXES)}) in {', '.join(map(str, inputs))}")
    return found, len(others)


def _walk(folder: Path, exclude: Path | None, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    ancestors = *ancestors, folder.resolve()
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in (*ancestors, exclude and exclude.resolve()):
            yield from _walk(path, exclude, ancestors)


def plan_jobs(inputs: Sequence[Path], output: Path, extension: str | None) -> tuple[list[Job], int]:
    """Return the jobs, and the number of files that were ignored because they are not images."""
    suffix = None if extension is None else f".{extension.lower().lstrip('.')}"
    if suffix not in (None, *SUFFIXES):
        choices = ", ".join(s[1:] for s in SUFFIXES)
        raise ValueError(f"--format must be one of {choices}; got {extension!r}")
    wanted = format_from_suffix(Path(f"x{suffix}"))
    found, others = find_images(inputs, output, lambda extra: not wanted or extra == wanted.extra)
    if len(inputs) == 1 and not inputs[0].is_dir() and output.suffix and not output.is_dir():
        if not format_from_suffix(inputs[0]) and is_dicom(inputs[0]):
            raise ValueError(f"{inputs[0]} is a DICOM file, which is not supported; {DICOM_HINT}")
        actual = format_from_suffix(output)
        if actual is None or (wanted and wanted != actual):
            endings = suffix or ", ".join(SUFFIXES)
            raise ValueError(f"{output} must end in {endings}, or be an existing folder")
        jobs = [Job(inputs[0], output)]
    elif output.is_file() or (format_from_suffix(output) and not output.is_dir()):
        raise ValueError(f"{output} must be a folder, to hold the results of several images")
    else:
        jobs = [
            Job(source, output / (_with_suffix(name, suffix) if suffix else name))
            for source, name in found
        ]
    _check_targets(jobs)
    return jobs, others


def _with_suffix(path: Path, suffix: str) -> Path:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix(suffix)


def _check_targets(jobs: list[Job]) -> None:
    sources = {_file_id(job.source) for job in jobs if job.source.exists()}
    taken: dict[str, Path] = {}
    for source, target in jobs:
        if target.exists() and _file_id(target) in sources:
            raise ValueError(f"{target} is an input, and inputs are never overwritten")
        # Names that differ only in case or Unicode form are one file on many file systems.
        name = unicodedata.normalize("NFC", str(target.resolve())).casefold()
        if name in taken:
            raise ValueError(f"{taken[name]} and {source} would both be written to {target}")
        taken[name] = source


def _file_id(path: Path) -> object:
    status = os.stat(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def check_output(output: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Check that a single output file may be written, and remove its stale temporary files."""
    if output.exists() and any(output.samefile(source) for source in inputs if source.exists()):
        raise ValueError(f"{output} is an input, and inputs are never overwritten")
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite to replace it")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"the folder {output.parent} does not exist")
    remove_partial_files([output])


def paired_images(noisy: Path, clean: Path | None) -> tuple[list[Path], list[Path]]:
    """Return the noisy images and, in the same order, any clean images with the same names."""
    found, _ = find_images([noisy], suits=lambda _: False)
    sources = [job.source for job in found]
    if clean is None:
        return sources, []
    clean_paths = [clean / name for _, name in found] if clean.is_dir() else [clean] * len(found)
    if noisy.is_dir() and not clean.is_dir():
        raise ValueError(f"--clean must be a folder, because {noisy} is one; got {clean}")
    if missing := [path for path in clean_paths if not path.is_file()]:
        raise FileNotFoundError(f"the clean image {missing[0]} does not exist")
    return sources, clean_paths
