import ast
import subprocess
import sys

from tests.support import ROOT


def test_import_loads_no_heavy_dependency_but_torch_and_numpy():
    code = "import sys, torchdenoise as td; td.LocalWiener; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {"numba", "pywt", "torchvision", "pytorch_wavelets", "scipy", "PIL", "matplotlib"}
    assert "torch" in loaded and not heavy & loaded


LAYERS = [
    *(
        "ops",
        "inputs",
        "io",
        "tunable",
        "wavelets",
        "noise",
        "base",
        "denoisers",
        "deblur",
        "compose",
    ),
    *("auto psf losses transforms", "tuning", "_api cli", "__init__ __main__"),
]


def test_imports_point_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "torchdenoise").rglob("*.py"):
        own = path.relative_to(ROOT / "torchdenoise").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = own[: len(own) - node.level] + tuple(
                    (node.module or node.names[0].name).split(".")
                )
                assert rank[target[0]] <= rank[own[0]], (path, target)
                assert "kernels" not in target or own[0] == "ops", path
