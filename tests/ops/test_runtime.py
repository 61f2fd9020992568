import pytest
import torch

import torchdenoise as td
from tests.support import noisy
from torchdenoise.ops.kernels import runtime


@pytest.fixture(params=["openmp", "pool"])
def three_threads(request, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(runtime, "_openmp", None)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(threads)


def test_threads_do_not_change_the_result(three_threads):
    x = noisy(3, 301, 300)
    modules = td.WaveletThreshold(), td.MixedPriorBayes(), td.LocalWiener()
    threaded = [module(x) for module in modules]
    torch.set_num_threads(1)
    torch.testing.assert_close([module(x) for module in modules], threaded)


def test_an_error_in_a_thread_is_raised(three_threads):
    def fail_late(start, stop):
        if start:
            raise MemoryError

    with pytest.raises(MemoryError):
        runtime.launch(fail_late, 10, 10**6)


def test_a_kernel_compiles_where_it_cannot_be_cached():
    assert runtime.kernel(eval("lambda x: x + 1"))(1) == 2  # It has no file to be cached beside.


def test_the_switch_turns_the_kernels_off(monkeypatch):
    td.LocalWiener()(noisy(8, 8))
    monkeypatch.setattr("torchdenoise.ops.kernels.windows.launch", None)
    with pytest.raises(TypeError):
        td.LocalWiener()(noisy(8, 8))
    monkeypatch.setenv("TORCHDENOISE_KERNELS", "0")
    assert td.LocalWiener()(noisy(8, 8)).isfinite().all()
