import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["kernels", "plain"])
def both_forms(request, monkeypatch):
    monkeypatch.setenv("TORCHDENOISE_KERNELS", str(int(request.param == "kernels")))
