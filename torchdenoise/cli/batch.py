"""Running a module over many files: one page is read, one computed and one written at a time."""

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

from ..io.atomic import clear_leftovers
from ..io.formats import Page, format_inside, format_named, read_pages, write_pages
from .console import describe, say, say_report
from .plan import Job

_LARGE = 2**27  # Bytes of a page beyond which no other is held in memory beside it.
Restore = Callable[[Iterator[Page]], Iterator[Page]]


class Item(NamedTuple):
    job: Job
    content: Page | Exception


def run_jobs(jobs: list[Job], restore: Restore, existing: str, limit: int, passed_over: int) -> int:
    """Do this process's share; give the exit status. `existing`: overwrite, skip or fail."""
    rank, ranks = _join_ranks()
    start, tally, todo = time.perf_counter(), Counter[str](), []
    targets = dict(jobs)
    clear_leftovers(job.target for job in jobs[rank::ranks])
    for job in jobs[rank::ranks]:
        if existing == "overwrite" or not job.target.exists():
            todo.append(job)
        elif existing == "skip":
            tally["skipped"] += 1
        else:
            tally["failed"] += 1
            say(f"error: {job.target} exists; pass --overwrite or --skip-existing")
    items = _ahead(_restored(_ahead(_read(todo, limit)), restore))
    with (
        closing(items),
        tqdm(total=len(todo), unit=" files", disable=True if rank else None) as bar,
    ):
        for job in todo:
            tally["written" if _write(job, items, bar, targets) else "failed"] += 1
            bar.update()
    if ranks > 1:  # torchrun ends all ranks when one fails, so none may leave early.
        tallies: list[Counter[str]] = [Counter() for _ in range(ranks)]
        dist.all_gather_object(tallies, tally)
        dist.destroy_process_group()
        tally = sum(tallies, Counter())
    if rank == 0:
        counts = [f"{tally[name]} {name}" for name in ("written", "skipped", "failed")]
        others = f", {passed_over} passed over as not images" if passed_over else ""
        print(f"{', '.join(counts)}{others}, in {time.perf_counter() - start:.1f} s")
    return int(rank == 0 and tally["failed"] > 0)


def _join_ranks() -> tuple[int, int]:
    if (
        not dist.is_available()
        or not dist.is_torchelastic_launched()
        or os.environ["WORLD_SIZE"] == "1"
    ):
        return 0, 1
    dist.init_process_group("gloo", timeout=datetime.timedelta(days=30))
    return dist.get_rank(), dist.get_world_size()


def _read(jobs: list[Job], limit: int) -> Iterator[Item]:
    for job in jobs:
        try:
            yield from (Item(job, page) for page in read_pages(job.source, limit))
        except Exception as error:  # Decoders raise all kinds for a damaged file.
            yield Item(job, error)


def _restored(items: Iterator[Item], restore: Restore) -> Iterator[Item]:
    for job, own in groupby(items, lambda item: item.job):
        try:
            yield from (Item(job, page) for page in restore(map(_page_of, own)))
        except Exception as error:
            yield Item(job, error)


def _page_of(item: Item) -> Page:
    if isinstance(item.content, Exception):
        raise item.content
    return item.content


def _ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """The items, with the next one made in another thread while this one is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            large = isinstance(item.content, Page) and item.content.pixels.nbytes > _LARGE
            if large:
                yield item
            coming = pool.submit(next, items, None)
            if not large:
                yield item


def _write(job: Job, items: Iterator[Item], bar: tqdm, targets: dict[Path, Path]) -> bool:
    """Write a job's pages as they come, and tell whether that worked."""
    notes: list[str] = []

    def pages() -> Iterator[Page]:
        # Pages of an earlier file that failed while being written may still be on their way.
        for number, item in enumerate((item for item in items if item.job is job), 1):
            page = _page_of(item)
            bar.set_postfix_str(f"page {number} of {page.count}" if page.count > 1 else "")
            if page.report:
                say_report(job.source, number, page.report)
            seen.append(page)
            yield page
            notes.extend(page.notes)
            if number == page.count:
                return
            seen.clear()

    seen: list[Page] = []
    try:
        # A file whose name misstates its format keeps the format, unless another is asked for.
        unchanged = job.source.suffix.lower() == job.target.suffix.lower()
        kind = (None if unchanged else format_named(job.target)) or format_inside(job.source)
        job.target.parent.mkdir(parents=True, exist_ok=True)
        write_pages(job.source, kind, pages(), targets)
    except Exception as error:
        say(f"error: {job.source}: {describe(error)}")
        return False
    finally:
        for page in seen:  # The threads' frames still point at it.
            notes.extend(page.notes)
            page.pixels = page.pixels[:0].copy()
    for note in dict.fromkeys(notes):
        say(f"warning: {job.source}: {note}")
    return True
