import subprocess
import sys


def test_import_loads_no_heavy_dependency_but_torch_and_numpy():
    code = "import sys, torchdenoise as td; td.LocalWiener; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {"numba", "pywt", "torchvision", "pytorch_wavelets", "scipy", "PIL", "matplotlib"}
    assert "torch" in loaded and not heavy & loaded
