import ast
import re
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
        "_compat",
        "backend",
        "ops",
        "inputs",
        "io",
        "tunable",
        "tiling",
        "core",
        "wavelets",
        "noise",
    ),
    *("preprocess", "base", "denoisers", "compose", "deblur", "auto losses metrics transforms"),
    *("functional", "psf", "tuning", "_api cli", "__init__ __main__"),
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
                assert not target[-1].endswith("_kernel") or own[-1].endswith("_kernel"), path


def test_only_the_dispatcher_decides_whether_a_kernel_runs():
    for path in (ROOT / "torchdenoise").rglob("*.py"):
        text = path.read_text("utf-8")
        assert "TORCHDENOISE_KERNELS" not in text or path.name == "dispatch.py"
        assert "import numba" not in text or path.parent.name == "backend"
        for name in re.findall(r"^@primitive\((?!when=never).*?^def (\w+)", text, re.S | re.M):
            assert f"def {name}(" in path.with_stem(f"{path.stem}_kernel").read_text("utf-8")
