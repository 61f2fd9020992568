"""The CPU that kernels are compiled for: this one, unless Numba's settings name another."""

from typing import NamedTuple

import numba
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features


class Target(NamedTuple):
    """A CPU in LLVM's notation. `features` is a list such as "+avx2,-avx512f"."""

    triple: str
    name: str
    features: str


def target_cpu() -> Target:
    name, features = (vars(numba.config)[key] for key in ("CPU_NAME", "CPU_FEATURES"))
    return Target(
        binding.get_process_triple(),
        binding.get_host_cpu_name() if name is None else name,
        get_host_cpu_features() if features is None else features,
    )
