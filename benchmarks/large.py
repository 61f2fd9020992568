"""Time and peak memory of the command line on very large files. Needs Linux and 2 GB of disk."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pywt.data
from common import Targets, table

from torchdenoise.cli.methods import DEBLURRERS

CASES = [
    ("100 megapixels, 16-bit grey TIFF", (10000, 10000), 16, "tif", "mixed-prior-bayes"),
    ("100 megapixels, 16-bit RGB TIFF", (10000, 10000, 3), 16, "tif", "mixed-prior-bayes"),
    ("24 megapixels, RGB JPEG", (4000, 6000, 3), 8, "jpg", "auto"),
    ("24 megapixels, RGB JPEG", (4000, 6000, 3), 8, "jpg", "plug-and-play --option steps=1"),
]


def make(path: Path, shape: tuple[int, ...], bits: int) -> None:
    grey = np.tile(pywt.data.camera(), (20, 20))[: shape[0], : shape[1]] // 4 * 3
    pixels = np.random.default_rng(0).integers(0, 40, shape, f"uint{bits}")
    pixels += grey.reshape(shape[:2] + (1,) * (len(shape) - 2))
    imagecodecs.imwrite(path, pixels << (bits - 8))


_MEASURED = """
import atexit, re, runpy
peak = lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
atexit.register(peak)
runpy.run_module("torchdenoise", run_name="__main__")
"""


def run_command(*words: object) -> tuple[float, float]:
    """Its seconds and peak GB. The system's own count for a child starts from its parent's."""
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", _MEASURED, *map(str, words)], text=True)
    return time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e9


def main() -> int:
    targets, rows = Targets(), []
    for name, shape, bits, suffix, method in CASES:
        with tempfile.TemporaryDirectory() as folder:
            make(source := Path(folder, f"in.{suffix}"), shape, bits)
            command = ("deblur", "--psf", "disk:3") if method.split()[0] in DEBLURRERS else ("run",)
            words = *command, source, "-o", Path(folder, "out"), "--method", *method.split()
            seconds, gigabytes = run_command(*words)
        rows.append([name, f"`{method}`", f"{seconds:.0f}", f"{gigabytes:.1f}"])
        targets.at_most(f"{name}, {method}: GB", gigabytes, 3)
    table("Large files, from start to exit", ["file", "method", "seconds", "peak GB"], rows)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
