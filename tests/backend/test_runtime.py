import compileall
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchdenoise as td
from tests.support import ROOT, close, noisy
from torchdenoise.backend import cache, compiling, dispatch, notices, threads
from torchdenoise.denoisers.total_variation import dual_step
from torchdenoise.ops.detail import high_pass_axes
from torchdenoise.ops.guarded import safe_sqrt
from torchdenoise.ops.similarity import similarity_weight


@pytest.fixture(params=["openmp", "pool"])
def threading_backend(request, monkeypatch, three_threads):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_openmp", lambda _: None)


def test_threads_do_not_change_the_result(threading_backend):
    x, learned = noisy(3, 301, 300), td.LearnedShrinkage()

    def results():
        part = x[0, :130, :64].clone().requires_grad_()
        modules = td.WaveletThreshold(), td.MixedPriorBayes(), td.LocalWiener()
        outputs = [module(x) for module in modules]
        return outputs, torch.autograd.grad(learned(part)[::3].sum(), part)

    threaded = results()
    torch.set_num_threads(1)
    torch.testing.assert_close(results(), threaded)


def test_an_error_in_a_thread_is_raised(threading_backend):
    def fail_late(start, stop):
        if start:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.launch(fail_late, 10, 10**6)


def test_a_kernel_compiles_where_it_cannot_be_cached():
    assert compiling.kernel(eval("lambda x: x + 1"))(1) == 2  # The lambda has no source file.


def test_the_environment_variable_turns_the_kernels_off(monkeypatch):
    td.LocalWiener()(noisy(8, 8))
    monkeypatch.setattr("torchdenoise.ops.windows_kernel.launch", Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        td.LocalWiener()(noisy(8, 8))
    monkeypatch.setenv("TORCHDENOISE_KERNELS", "0")
    assert td.LocalWiener()(noisy(8, 8)).isfinite().all()


def python(code, **environment):
    environment = {k: str(v) for k, v in (os.environ | environment).items() if v is not None}
    command = sys.executable, "-W", "error:torchdenoise", "-c", code
    return subprocess.check_output(command, env=environment, text=True, timeout=120).strip()


MEDIAN = "import torch, torchdenoise as td; print(td.MedianFilter()(torch.eye(9) + 2).max().item())"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder as Linux does")
def test_kernels_are_cached_in_the_users_folder_and_not_in_the_package(tmp_path):
    before = set((ROOT / "torchdenoise").rglob("*.nb?"))
    assert python(MEDIAN, NUMBA_CACHE_DIR=None, XDG_CACHE_HOME=tmp_path) == "3.0"
    assert list(tmp_path.glob("torchdenoise/*/*.nbi"))
    assert set((ROOT / "torchdenoise").rglob("*.nb?")) == before


def doubled(x):
    return 2 * x


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Return a function that builds a kernel as a new process would, cached in `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert compiling.kernel(doubled)(1) == 2
    return lambda: compiling.kernel(doubled)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_damaged_cache_is_rebuilt(suffix, fraction, cached, tmp_path):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, int(fraction * file.stat().st_size))
    assert cached()(1) == 2
    again = cached()
    assert again(1) == 2 and again.stats.cache_hits


def test_a_cache_entry_with_the_wrong_signature_is_ignored(cached, tmp_path):
    cached()(1.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert cached()(1.25) == 2.5


@pytest.mark.parametrize("error", [PermissionError(13, "Read-only"), OSError(28, "No space")])
def test_a_cache_that_cannot_be_written_is_still_read(error, cached, monkeypatch):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", refuse)
    monkeypatch.setattr("os.makedirs", refuse)
    kernel = cached()
    assert kernel(1) == 2 and kernel.stats.cache_hits and kernel(1.5) == 3


def test_numba_may_be_switched_off():
    assert python(MEDIAN, NUMBA_DISABLE_JIT=1) == "3.0"


@pytest.mark.parametrize(
    "name",
    [
        "_C._len_torch_dispatch_stack",
        "_C._functorch.is_legacy_batchedtensor",
        "autograd.forward_ad._current_level",
    ],
)
def test_a_missing_private_function_falls_back_to_the_reference(name, monkeypatch):
    x = noisy(3, 16, 16)
    expected = td.MixedPriorBayes()(x)
    monkeypatch.delattr(f"torch.{name}")
    close(td.MixedPriorBayes()(x), expected)


FORK = """
import os, signal, torch
torch.set_num_threads(2)
x = torch.rand(1, 1, 600, 600).exp()  # Starts PyTorch's threads, before the package is imported.
if os.fork() == 0:
    signal.alarm(90)
    import torchdenoise as td
    print(td.MedianFilter()(x).shape[-1], flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_child_forked_after_torch_used_its_threads_does_not_hang():
    assert python(FORK) == "600"


PRELOADED = """
import os, torch, torchdenoise as td, scipy.ndimage
torch.set_num_threads(2)
x = torch.rand(1, 1, 600, 600).exp()
td.MedianFilter()(x[..., :9, :9])
before = len(os.listdir("/proc/self/task"))
same = (td.MedianFilter()(x).numpy() == scipy.ndimage.median_filter(x, (1, 1, 3, 3))).all()
print(same, len(os.listdir("/proc/self/task")) - before)
"""


def test_kernels_use_the_threads_of_a_preloaded_intel_runtime():
    if not (library := Path(sys.prefix, "lib/libiomp5.so")).exists():
        pytest.skip("intel-openmp is not installed")
    assert python(PRELOADED, LD_PRELOAD=library) == "True 0"


def functions_used_by(function):
    """Return the package's functions that `function` refers to, directly or indirectly."""
    found, pending = set(), [function]
    while pending:
        if (function := inspect.unwrap(pending.pop())) not in found:
            found.add(function)
            named = map(function.__globals__.get, re.findall(r"\w+", inspect.getsource(function)))
            functions = filter(inspect.isfunction, named)
            pending += [f for f in functions if "torchdenoise" in f.__module__]
    return found


def test_every_file_of_compiled_code_invalidates_the_cache():
    marks = re.compile(r"^@(\w*kernel|\w*helper|inlined|lanewise\w*)$|= intrinsic\(", re.MULTILINE)
    files = {f for f in cache._PACKAGE.rglob("*.py") if marks.search(f.read_text("utf-8"))}
    # These formulas are traced into cached kernels.
    for formula in (dual_step, similarity_weight, high_pass_axes):
        files |= {Path(inspect.getfile(used)) for used in functions_used_by(formula)}
    assert len(files) > 15 and files <= cache.kernel_sources()


def test_a_file_that_a_new_kernel_imports_invalidates_the_cache(tmp_path, monkeypatch):
    (tmp_path / "rules").mkdir()
    (tmp_path / "rules/new_kernel.py").write_text("from ..formula import f\n")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    checksums = set()
    for factor in (2, 3):
        (tmp_path / "formula.py").write_text(f"f = {factor}")
        checksums.add(cache._source_checksum.__wrapped__())
    assert len(checksums) == 2


def test_each_cpu_has_a_cache_folder_of_its_own(monkeypatch):
    folders = {cache.cache_folder()}
    for name, features in [("cpu-a", ""), ("cpu-b", ""), ("cpu-b", "+avx2")]:
        monkeypatch.setattr("numba.config.CPU_NAME", name)
        monkeypatch.setattr("numba.config.CPU_FEATURES", features)
        folders.add(cache.cache_folder())
    assert len(folders) == 4


GENERIC = """
import torch
from llvmlite import binding
machines, make = [], binding.Target.create_target_machine
binding.Target.create_target_machine = lambda *a, **k: machines.append(a[1:]) or make(*a, **k)
from torchdenoise.backend import products
from torchdenoise.ops.guarded import safe_sqrt
print(safe_sqrt(torch.tensor([4.0])).item(), machines[-1], products._BYTES)
"""


def test_all_compiled_code_targets_the_cpu_configured_in_numba():
    assert python(GENERIC, NUMBA_CPU_NAME="generic") == "2.0 ('generic', '') 64"


BROKEN = """
import sys, warnings, torch, torchdenoise as td, scipy.ndimage
{}
x = torch.rand(20, 20, requires_grad=True)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    median = td.MedianFilter()(x)
    td.WaveletThreshold()(x).sum().backward()
same = (median.detach().numpy() == scipy.ndimage.median_filter(x.detach(), 3)).all()
print(same, bool(x.grad.isfinite().all()), ["cannot be built" in str(w.message) for w in caught])
"""
FAULTS = {
    "no-library": """
import ctypes
load = ctypes.CDLL
ctypes.CDLL = lambda name, *a, **k: load("gone.so" if "llvmlite" in str(name) else name, *a, **k)
""",
    "no-numba": "sys.modules['numba'] = None",
    "renamed-class": "import numba.core.caching as caching; del caching.CompileResultCacheImpl",
    "no-nrt": "from numba.core import cpu; del cpu._options_mixin._nrt",
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_kernel_that_cannot_be_built_gives_one_warning_and_the_result(fault, tmp_path):
    assert python(BROKEN.format(fault), NUMBA_CACHE_DIR=tmp_path) == "True True [True]"


def test_a_gradient_kernel_that_fails_gives_the_reference_gradient(monkeypatch):
    x = torch.tensor([4.0, 16.0], requires_grad=True)
    monkeypatch.setattr(dispatch, "failed_kernels", {})
    monkeypatch.setattr("torchdenoise.backend.fusing.gradients", None)
    with pytest.warns(UserWarning, match="cannot be built"):
        safe_sqrt(x).sum().backward()
    close(x.grad, [1 / 4, 1 / 8])


def test_a_kernel_that_fails_is_not_tried_again_and_leaves_the_others_on(monkeypatch):
    from torchdenoise.denoisers import local_wiener_kernel
    from torchdenoise.ops import neighbours_kernel

    x, broken = noisy(16, 16), Mock(side_effect=RuntimeError("no such instruction"))
    expected, working = td.MedianFilter()(x), Mock(wraps=local_wiener_kernel.wiener_residual)
    monkeypatch.setattr(dispatch, "failed_kernels", {})
    monkeypatch.setattr(neighbours_kernel, "window_median", broken)
    monkeypatch.setattr(local_wiener_kernel, "wiener_residual", working)
    with pytest.warns(UserWarning, match="window_median cannot be built.*no such instruction"):
        close(td.MedianFilter()(x), expected, 0)
    td.Pipeline(td.MedianFilter(), td.LocalWiener())(x)
    assert (broken.call_count, working.call_count) == (1, 1)


def test_wrong_arguments_do_not_turn_the_kernels_off():
    with pytest.raises(RuntimeError, match="must match"):
        dispatch.pointwise(lambda a, b: a + b)(torch.ones(2), torch.ones(3))
    assert dispatch.why_kernels_are_off() is None and not dispatch.failed_kernels


def test_kernels_run_in_an_application_without_source_files(tmp_path):
    package = shutil.copytree(ROOT / "torchdenoise", tmp_path / "torchdenoise")
    compileall.compile_dir(package, legacy=True, quiet=1)
    for source in package.rglob("*.py"):
        source.unlink()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); {MEDIAN}; print(td.__file__[-4:])"
    assert python(code, NUMBA_CACHE_DIR=tmp_path / "cache").split() == ["3.0", ".pyc"]
    assert list(tmp_path.glob("cache/*/*.nbc"))


LATE = """
import threading, torch, torchdenoise as td
from torchdenoise.backend import threads
threads._openmp = lambda _: None
torch.set_num_threads(2)
layer = td.MedianFilter()
layer(torch.ones(9, 9))

def work():
    threading.main_thread().join()
    print(layer(torch.ones(600, 600)).sum().item(), td.backend.dispatch.why_kernels_are_off())

threading.Thread(target=work).start()
"""


def test_a_thread_may_outlive_the_main_thread_without_openmp():
    assert python(LATE) == "360000.0 None"


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_on_a_terminal(terminal, cached, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    notices.announce_compilation.cache_clear()
    cached()(1)
    assert not capsys.readouterr().err
    cached()(1.5), cached()(1j)
    assert capsys.readouterr().err.count("compiling") == terminal


def test_a_device_type_without_autocast():
    assert not torch.amp.is_autocast_available("lazy")
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = td.LocalWiener()(torch.empty(8, 8, device="lazy"), 0.1)
    assert (result.shape, result.device.type) == ((8, 8), "lazy")
