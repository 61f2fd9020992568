"""Trains a network that holds one of our layers on the sidd pairs, in three ways that must agree.

They are eager mode, `torch.compile`, and two processes under `torchrun`, which this script starts.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from common import Targets, data_parser, read, table
from torch import Tensor, nn
from torch import distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torchdenoise as td

STEPS, BATCH, CROP = 100, 8, 64


def network() -> nn.Sequential:
    torch.manual_seed(0)
    first, last = (nn.Conv2d(*sizes, 3, padding=1) for sizes in ((3, 8), (8, 3)))
    return nn.Sequential(first, td.MixedPriorBayes(learnable=True), last)


def train(data: Path, wrap: Callable[[nn.Module], nn.Module]) -> list[float]:
    """The loss at each step. Each rank takes its share of the same batches."""
    files = sorted((data / "sidd").glob("*_real.png"))
    pairs = [[read(f), read(f.with_name(f.name.replace("_real", "_mean")))] for f in files]
    images = torch.stack([torch.stack(pair) for pair in pairs]) / 255
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    model, generator, losses = network(), torch.Generator().manual_seed(0), []
    optimiser, run = torch.optim.Adam(model.parameters(), 0.003), wrap(model)
    for _ in range(STEPS):
        chosen = torch.randint(len(images), (BATCH,), generator=generator)
        top, left = torch.randint(images.shape[-1] - CROP, (2,), generator=generator)
        crops = images[chosen[rank::ranks]][..., top : top + CROP, left : left + CROP]
        noisy, clean = (part.contiguous() for part in crops.unbind(1))
        optimiser.zero_grad()
        (loss := (run(noisy) - clean).square().mean()).backward()
        optimiser.step()
        losses.append(_mean_over_ranks(loss.detach(), ranks))
    return losses


def _mean_over_ranks(value: Tensor, ranks: int) -> float:
    if ranks > 1:
        dist.all_reduce(value)
    return float(value) / ranks


def in_two_processes(data: Path) -> list[float]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "losses.json")
        command = [*torchrun, __file__, f"--data={data}", f"--write={file}"]
        subprocess.run(command, env=os.environ | loopback, check=True)
        return json.loads(file.read_text())


def as_one_rank(data: Path, file: Path) -> None:
    dist.init_process_group("gloo")
    losses = train(data, DistributedDataParallel)
    if dist.get_rank() == 0:
        file.write_text(json.dumps(losses))
    dist.destroy_process_group()


def main(data: Path) -> int:
    curves = {
        "eager mode": train(data, lambda model: model),
        "`torch.compile`": train(data, lambda model: torch.compile(model, fullgraph=True)),
        "`torchrun`, two processes": in_two_processes(data),
    }
    targets, rows, steps = Targets(), [], (1, 10, 50, STEPS)
    for name, losses in curves.items():
        gap = max(abs(a / b - 1) for a, b in zip(losses, curves["eager mode"], strict=True))
        rows.append([name, *(f"{losses[step - 1]:.6f}" for step in steps), f"{gap:.0e}"])
        targets.at_most(f"{name}: largest difference, %", 100 * gap, 0.1)
    header = ["", *(f"step {step}" for step in steps), "largest relative difference"]
    table("Training loss", header, rows)
    return targets.report()


if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--write", type=Path, help="run as one rank, and write the losses here")
    options = parser.parse_args()
    if options.write:
        as_one_rank(options.data, options.write)
    else:
        sys.exit(main(options.data))
