"""Which files to read, and where each result goes. Nothing is written until the plan is sound."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..io.atomic import clear_leftovers
from ..io.formats import SUFFIXES, format_named
from ..io.formats.scientific import RECIPES, scientific_format
from .console import say


class Job(NamedTuple):
    source: Path
    target: Path


def find_images(inputs: Sequence[Path], avoid: Path | None = None) -> tuple[list[Job], int]:
    """The images, each with its path below the output, and how many other files there were."""
    found: list[Job] = []
    others: list[Path] = []
    for given in inputs:
        if not given.exists():
            raise FileNotFoundError(f"{given} does not exist")
        if not given.is_dir():
            files = [Job(given, Path(given.name))]
        else:
            # Several folders keep their own names, so that their contents stay apart.
            base = Path(given.resolve().name if len(inputs) > 1 else "")
            files = [Job(path, base / path.relative_to(given)) for path in _walk(given, avoid, ())]
        images = [job for job in files if format_named(job.source) or inputs == [job.source]]
        found += images
        others += {job.source for job in files} - {job.source for job in images}
    for kind, count in sorted(Counter(filter(None, map(scientific_format, others))).items()):
        say(f"warning: {count} {kind} file(s) passed over, as they are not read here; {RECIPES}")
    if not found:
        raise ValueError(f"no images ({', '.join(SUFFIXES)}) in {', '.join(map(str, inputs))}")
    return found, len(others)


def _walk(folder: Path, avoid: Path | None, above: tuple[Path, ...]) -> Iterator[Path]:
    above = *above, folder.resolve()
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in (*above, avoid and avoid.resolve()):
            yield from _walk(path, avoid, above)


def plan_jobs(inputs: Sequence[Path], output: Path, extension: str | None) -> tuple[list[Job], int]:
    """The jobs, and how many files were passed over as not being images."""
    suffix = None if extension is None else f".{extension.lower().lstrip('.')}"
    if suffix not in (None, *SUFFIXES):
        raise ValueError(
            f"--format must be one of {', '.join(s[1:] for s in SUFFIXES)}; got {extension!r}"
        )
    found, others = find_images(inputs, avoid=output)
    if len(inputs) == 1 and not inputs[0].is_dir() and output.suffix and not output.is_dir():
        if not format_named(inputs[0]) and (kind := scientific_format(inputs[0])):
            raise ValueError(f"{inputs[0]} is a {kind} file, which is not read here; {RECIPES}")
        if format_named(output) is None or (
            suffix and format_named(Path(f"x{suffix}")) != format_named(output)
        ):
            raise ValueError(
                f"{output} must end in {suffix or ', '.join(SUFFIXES)}, or be a folder that exists"
            )
        jobs = [Job(inputs[0], output)]
    elif output.is_file() or (format_named(output) and not output.is_dir()):
        raise ValueError(f"{output} must be a folder, to hold the results of several images")
    else:
        jobs = [
            Job(source, output / (name.with_suffix(suffix) if suffix else name))
            for source, name in found
        ]
    _check_targets(jobs)
    return jobs, others


def _check_targets(jobs: list[Job]) -> None:
    sources = {_identity(job.source) for job in jobs if job.source.exists()}
    taken: dict[str, Path] = {}
    for source, target in jobs:
        if target.exists() and _identity(target) in sources:
            raise ValueError(f"{target} is an input, and inputs are never overwritten")
        # Names that differ only in case or accent encoding are one file on many disks.
        name = unicodedata.normalize("NFC", str(target.resolve())).casefold()
        if name in taken:
            raise ValueError(f"{taken[name]} and {source} would both be written to {target}")
        taken[name] = source


def _identity(path: Path) -> object:
    status = os.stat(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def check_free(output: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """For a command that writes a single file."""
    if output.exists() and any(output.samefile(source) for source in inputs if source.exists()):
        raise ValueError(f"{output} is an input, and inputs are never overwritten")
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite to replace it")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"the folder {output.parent} does not exist")
    clear_leftovers([output])


def paired_images(noisy: Path, clean: Path | None) -> tuple[list[Path], list[Path]]:
    """The noisy images, and in the same order the clean ones of the same names, if any."""
    found, _ = find_images([noisy])
    sources = [job.source for job in found]
    if clean is None:
        return sources, []
    truths = [clean / name for _, name in found] if clean.is_dir() else [clean] * len(found)
    if noisy.is_dir() and not clean.is_dir():
        raise ValueError(f"--clean must be a folder, as {noisy} is; got {clean}")
    if missing := [path for path in truths if not path.is_file()]:
        raise FileNotFoundError(f"the clean image {missing[0]} does not exist")
    return sources, truths
