"""What `fit` needs to run in several processes, under `torchrun`."""

from torch import Tensor
from torch import distributed as dist

from ..base.unused_parameters import is_distributed


def rank() -> int:
    return dist.get_rank() if is_distributed() else 0


def mean_over_ranks(value: Tensor) -> float:
    """Average over the ranks, so that all of them make the same decisions."""
    if not is_distributed():
        return float(value.detach())
    dist.all_reduce(total := value.detach().clone())
    return float(total) / dist.get_world_size()
