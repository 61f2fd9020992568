import os
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings

from tests.support import plain
from torchdenoise.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker has a core, and idle threads would spin.
    torch.set_num_threads(1)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process, and returns its status, output and error output."""

    def run(*words):
        monkeypatch.setattr("sys.argv", ["torchdenoise", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return (1, out, err + code) if isinstance(code, str) else (code or 0, out, err)

    return run


@pytest.fixture(params=["kernels", "plain"])
def both_forms(request):
    with plain() if request.param == "plain" else nullcontext():
        yield


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
