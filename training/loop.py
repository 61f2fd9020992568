"""The shared training loop: one core, SOAP, a learning rate that decays to 0, and checkpoints."""

import argparse
import io
import re
import subprocess
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import safetensors.torch
import torch
from soap import Soap
from torch import Tensor, nn

from torchdenoise.io.atomic import write_atomically

_WARM_UP, _CHECK_EVERY = 100, 250


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--photographs", type=Path, required=True)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--from-scratch", "--afresh", action="store_true")
    parser.add_argument("--checkpoints", type=Path, default=Path("build"))
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    return parser


def _command() -> str:
    """Return the command line of this run, without local directory paths."""
    words = " ".join(["python", f"training/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    words = re.sub(r" --checkpoints[ =].*?(?= --|$)", "", words)
    return re.sub(r"(--photographs[ =])\S*?([^/\s]+)/?(?= |$)", r"\1DATA/\2", words)


def _commit() -> str:
    words = "git", "describe", "--always", "--dirty", "--exclude=*"
    found = subprocess.run(words, cwd=Path(__file__).parent, capture_output=True, text=True)
    return found.stdout.strip() or "unknown"


def fit(
    module: nn.Module,
    loss_at: Callable[[int], Tensor],
    steps: int,
    rate: float,
    checkpoint: Path,
    output: Path,
    earlier_steps: int = 0,
) -> None:
    trained = [pair for pair in module.named_parameters() if pair[1].requires_grad]
    names, parameters = zip(*trained, strict=True)
    filters = "analysis", "synthesis"
    optimiser = Soap(parameters, [0.3 if name.endswith(filters) else 1.0 for name in names])
    # A run resumes only its own checkpoint: one from the same start, and with the same schedule.
    run = zlib.crc32(safetensors.torch.save(module.state_dict()) + f"{steps} {rate}".encode())
    checkpoint = checkpoint.with_stem(f"{checkpoint.stem}-{run:08x}")
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    record = {"command": _command(), "commit": _commit(), "steps": str(earlier_steps + steps)}
    done, losses, start = 0, [], time.perf_counter()
    if checkpoint.exists():
        done, state, optimiser.state = torch.load(checkpoint)
        module.load_state_dict(state)
        print(f"resuming {checkpoint} after step {done}", flush=True)
    for step in range(done + 1, steps + 1):
        module.zero_grad()
        (loss := loss_at(step)).backward()
        if not torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True).isfinite():
            print(step, "has no finite gradient, and is left out", flush=True)
            module.zero_grad(set_to_none=False)
        optimiser.step(step, rate * min(step / _WARM_UP, 1 - (step - 1) / steps))
        losses.append(loss.item())
        if step % _CHECK_EVERY == 0 or step == steps:
            saved = io.BytesIO()
            torch.save((step, module.state_dict(), optimiser.state), saved)
            write_atomically(checkpoint, saved.getvalue())
            mean = torch.tensor(losses[-_CHECK_EVERY:]).nanmean()
            print(f"{step} {mean:.4f} {time.perf_counter() - start:.0f} s", flush=True)
    write_atomically(output, safetensors.torch.save(module.state_dict(), record))
    checkpoint.unlink(missing_ok=True)
