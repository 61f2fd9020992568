"""Hooks for MkDocs: the pages that lie outside this folder, and the API reference."""

import inspect
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

import torchdenoise as td
from torchdenoise.base import ImageModule

ROOT = Path(__file__).parents[1]
PAGES = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
BASES = td.Denoiser, td.WaveletDenoiser, td.Deblurrer


def section_of(item: Any) -> str:
    if not inspect.isclass(item):
        return "Functions"
    if item in BASES or not issubclass(item, ImageModule):
        return "To build on"
    if issubclass(item, td.Deblurrer):
        return "Deblurrers"
    return "Wrappers" if ".compose." in item.__module__ else "Denoisers"


def reference() -> str:
    sections: dict[str, list[Any]] = {
        name: [] for name in ("Functions", "Denoisers", "Deblurrers", "Wrappers", "To build on")
    }
    for item in [getattr(td, name) for name in sorted(td.__all__)]:
        sections[section_of(item)].append(item)
    for module in (td.psf, td.losses, td.transforms):
        sections[f"`{module.__name__}`"] = [getattr(module, name) for name in module.__all__]
    parts = [
        "# API reference",
        "These names are public, and keep working in later releases. Everything else is internal. "
        "Every module is called as `module(x, sigma=None)`: see [using the modules](contract.md).",
    ]
    for title, items in sections.items():
        parts.append(f"## {title}")
        for item in items:
            # What a subclass writes is shown with the bases alone.
            options = '\n    options: {filters: ["!^_"]}' if item in BASES else ""
            parts.append(f"::: {item.__module__}.{item.__name__}{options}")
    return "\n\n".join(parts)


def on_files(files: Any, config: Any) -> None:
    for name, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in [ROOT / "CITATION.cff", *ROOT.glob("notebooks/*.ipynb")]:
        files.append(
            File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path))
        )
    files.append(File.generated(config, "api.md", content=reference()))


class CompletedDocstrings(griffe.Extension):
    """The shared arguments are added on import, so the source alone lacks them."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        decorators = [str(decorator.value) for decorator in getattr(obj, "decorators", [])]
        if "with_shared_arguments" in decorators:
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
