"""Batch processing of files. Reading, restoring and writing overlap, one page at a time each."""

import datetime
import os
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from torch import distributed as dist
from tqdm import tqdm

from ..io.atomic import remove_partial_files
from ..io.formats import Page, format_from_content, format_from_suffix, read_pages, write_pages
from .console import describe, log, log_report
from .plan import Job

_LARGE_BYTES = 2**27  # While a larger page is in use, the next one is not prefetched.
Restore = Callable[[Iterator[Page]], Iterator[Page]]


class Item(NamedTuple):
    job: Job
    content: Page | Exception


def run_jobs(jobs: list[Job], restore: Restore, existing: str, limit: int, ignored: int) -> int:
    """Run this rank's jobs and return the exit status. `existing` is overwrite, skip or fail."""
    rank, world_size = _init_distributed()
    start, tally, todo = time.perf_counter(), Counter[str](), []
    targets = dict(jobs)
    remove_partial_files(job.target for job in jobs[rank::world_size])
    for job in jobs[rank::world_size]:
        if existing == "overwrite" or not job.target.exists():
            todo.append(job)
        elif existing == "skip":
            tally["skipped"] += 1
        else:
            tally["failed"] += 1
            log(f"error: {job.target} exists; pass --overwrite or --skip-existing")
    items = _prefetch(_restore(_prefetch(_read(todo, limit)), restore))
    with (
        closing(items),
        tqdm(total=len(todo), unit=" files", disable=True if rank else None) as bar,
    ):
        for job in todo:
            tally["written" if _write(job, items, targets, rank == 0) else "failed"] += 1
            bar.update()
    if world_size > 1:  # torchrun stops all ranks when one fails, so no rank may exit early.
        tallies: list[Counter[str]] = [Counter() for _ in range(world_size)]
        dist.all_gather_object(tallies, tally)
        dist.destroy_process_group()
        tally = sum(tallies, Counter())
    if rank == 0:
        counts = [f"{tally[name]} {name}" for name in ("written", "skipped", "failed")]
        others = f", {ignored} passed over as not images" if ignored else ""
        print(f"{', '.join(counts)}{others}, in {time.perf_counter() - start:.1f} s")
    return int(rank == 0 and tally["failed"] > 0)


def _init_distributed() -> tuple[int, int]:
    under_torchrun = dist.is_available() and dist.is_torchelastic_launched()
    if not under_torchrun or os.environ["WORLD_SIZE"] == "1":
        return 0, 1
    dist.init_process_group("gloo", timeout=datetime.timedelta(days=30))
    return dist.get_rank(), dist.get_world_size()


def _read(jobs: list[Job], limit: int) -> Iterator[Item]:
    for job in jobs:
        try:
            yield from (Item(job, page) for page in read_pages(job.source, limit))
        except Exception as error:  # Decoders can raise any exception for a corrupt file.
            yield Item(job, error)


def _restore(items: Iterator[Item], restore: Restore) -> Iterator[Item]:
    for job, group in groupby(items, lambda item: item.job):
        try:
            yield from (Item(job, page) for page in restore(map(_page_or_raise, group)))
        except Exception as error:
            yield Item(job, error)


def _page_or_raise(item: Item) -> Page:
    if isinstance(item.content, Exception):
        raise item.content
    return item.content


def _prefetch(items: Iterator[Item]) -> Generator[Item, None, None]:
    """Yield the items, computing the next one in another thread while the current one is in use."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(next, items, None)
        while (item := future.result()) is not None:
            large = isinstance(item.content, Page) and item.content.pixels.nbytes > _LARGE_BYTES
            if large:
                yield item
            future = pool.submit(next, items, None)
            if not large:
                yield item


def _write(
    job: Job, items: Iterator[Item], targets: dict[Path, Path], shows_progress: bool
) -> bool:
    """Write a job's pages as they arrive. Return whether it succeeded."""
    notes: list[str] = []
    bar = tqdm(unit=" pages", leave=False, delay=1, disable=None if shows_progress else True)

    def pages() -> Iterator[Page]:
        # Skip any remaining pages of an earlier file whose writing failed.
        for number, item in enumerate((item for item in items if item.job is job), 1):
            page = _page_or_raise(item)
            bar.total = page.count
            if page.report:
                log_report(job.source, number, page.report)
            current.append(page)
            yield page
            bar.update()
            notes.extend(page.notes)
            if number == page.count:
                return
            current.clear()

    current: list[Page] = []
    try:
        # A file with the wrong suffix keeps its actual format, unless another is requested.
        same_suffix = job.source.suffix.lower() == job.target.suffix.lower()
        requested = None if same_suffix else format_from_suffix(job.target)
        kind = requested or format_from_content(job.source)
        job.target.parent.mkdir(parents=True, exist_ok=True)
        write_pages(job.source, kind, pages(), targets)
    except Exception as error:
        log(f"error: {job.source}: {describe(error)}")
        return False
    finally:
        bar.close()
        for page in current:  # Free the pixels: the threads' stack frames still refer to the page.
            notes.extend(page.notes)
            page.pixels = page.pixels[:0].copy()
    for note in dict.fromkeys(notes):
        log(f"warning: {job.source}: {note}")
    return True
