"""`help()` explains every public name, and what it cites is in the bibliography."""

import doctest
import inspect
import re
from functools import reduce

import pytest

import torchdenoise as td
from tests.support import ROOT
from torchdenoise.base import ImageModule

PUBLIC = {
    name: getattr(module, name)
    for module in (td, td.losses, td.psf, td.transforms)
    for name in module.__all__
}
every = pytest.mark.parametrize("item", PUBLIC.values(), ids=PUBLIC)
FUNCTIONS = [name for name, item in PUBLIC.items() if not inspect.isclass(item)]
METHODS = [
    name
    for name, item in PUBLIC.items()
    if inspect.isclass(item)
    and issubclass(item, ImageModule)
    and item not in (td.Denoiser, td.WaveletDenoiser, td.Deblurrer)
]


def section_of(item, title):
    """The text of a docstring's section on one line, or an empty string if there is none."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(item) + "\n", re.M)
    return " ".join(found[1].split()) if found else ""


@every
def test_every_argument_is_explained(item):
    (section,) = re.findall(r"^Args:\n((?:    .*\n)+)", inspect.getdoc(item), re.M)
    explained = re.findall(r"^    (\w+): \S", section, re.M)
    assert explained == list(inspect.signature(item).parameters)


@every
def test_an_example_shows_its_use(item):
    examples = doctest.DocTestParser().get_examples(item.__doc__)
    assert len(examples) > 1 and examples[0].source.startswith("import ")
    assert not [own for own in examples if own.want.strip() == "True" or "assert" in own.source]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_says_what_it_returns(name):
    assert section_of(PUBLIC[name], "Returns")


@pytest.mark.parametrize("name", [*METHODS, "denoise", "deconvolve", "fit"])
def test_every_method_has_notes_and_alternatives(name):
    assert section_of(PUBLIC[name], "Notes")
    assert section_of(PUBLIC[name], "See Also")


@every
def test_see_also_names_only_what_is_public(item):
    for name in re.findall(r"`(.*?)`", section_of(item, "See Also")):
        assert reduce(getattr, name.split("."), td) in PUBLIC.values()


@every
def test_every_title_under_references_is_in_the_bibliography(item):
    references = section_of(item, "References")
    titles = re.findall(r'"(.*?)"', references)
    bibliography = " ".join((ROOT / "docs/bibliography.md").read_text("utf-8").split())
    assert titles or not references
    assert not [title for title in titles if title not in bibliography]


@pytest.mark.parametrize(
    "kind",
    [
        *(td.MixedPriorBayes, td.ModifiedWiener, td.MedianDeviationThreshold),
        *(td.DirichletAdaptiveFilter, td.VagueletteDeconvolution),
    ],
)
def test_each_of_the_five_papers_is_named_by_its_title(kind):
    (title,) = re.findall(r'References: [^"]*"(.*?)"', " ".join(kind.__doc__.split()))
    assert title.lower() in " ".join(
        (ROOT / "docs/bibliography.md").read_text("utf-8").lower().split()
    )


def test_all_that_the_code_cites_is_in_the_bibliography():
    entries = re.findall(
        r"^- \*\*(.*?)\*\*", (ROOT / "docs/bibliography.md").read_text("utf-8"), re.M
    )
    text = " ".join(path.read_text("utf-8") for path in (ROOT / "torchdenoise").rglob("*.py"))
    cited = set(re.findall(r"([^\W\d_]+)(?: et al\.)? \(?((?:19|20)\d\d)\)", text))
    cited = [(name, year) for name, year in cited if name[0].isupper()]
    assert len(cited) > 25
    assert not [pair for pair in cited if not any(all(w in own for w in pair) for own in entries)]


def test_the_version_is_the_one_that_is_cited_and_logged():
    assert f"\nversion: {td.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {td.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
