"""The formats that need an optional library. Each can only be written from a file of its kind."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple


class Extra(NamedTuple):
    """A kind of file: its name in messages, the extra that installs its library, and the module."""

    title: str
    name: str
    module: str

    @property
    def missing(self) -> str | None:
        """What to tell the user, or None if the library is installed."""
        package = self.module.partition(".")[0]
        command = f'In the torchdenoise folder, run: pip install ".[{self.name}]"'
        return None if find_spec(package) else f"{self.title} files need {package}. {command}"

    def library(self) -> Any:
        if self.missing:
            raise ValueError(self.missing)
        return import_module(self.module)


NIFTI = Extra("NIfTI", "nifti", "nibabel")
FITS = Extra("FITS", "fits", "astropy.io.fits")
VIDEO = Extra("video", "video", "av")
EXTRAS = {extra.name: extra for extra in (NIFTI, FITS, VIDEO)}
