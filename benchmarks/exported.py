"""The size of a module's ONNX file, and its time in onnxruntime over eager mode, on one thread."""

import sys

import onnxruntime
import torch
from common import Targets, table
from timing import milliseconds, noisy
from torch import Tensor, nn

import torchdenoise as td

LAYERS = td.LocalWiener, td.ModifiedWiener, td.WaveletThreshold, td.MixedPriorBayes
SIDES = 224, 512


def measure(layer: nn.Module, x: Tensor) -> tuple[float, float]:
    """The kilobytes of the file, and its time as a multiple of that of eager mode."""
    program = torch.onnx.export(layer, (x,), dynamic_shapes=[{0: "batch"}], verbose=False)
    file, options = program.model_proto.SerializeToString(), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    name = session.get_inputs()[0].name
    methods = {"eager": layer, "onnx": lambda x: session.run(None, {name: x.numpy()})}
    eager, exported = milliseconds(methods, x, 7).values()
    return len(file) / 1000, exported / eager


if __name__ == "__main__":
    torch.set_num_threads(1)
    targets, rows = Targets(), []
    for kind in LAYERS:
        rows.append([f"`{kind.__name__}`"])
        for side in SIDES:
            size, ratio = measure(kind().eval(), noisy(2, 3, side, side))
            rows[-1] += [f"{size:.0f}", f"{ratio:.1f}×"]
            targets.at_most(f"{kind.__name__}, {side}²: kB", size, 200)
            targets.at_most(f"{kind.__name__}, {side}²: time over eager", ratio, 5)
    header = [f"{what} at {side}²" for side in SIDES for what in ("kB", "time over eager")]
    table("ONNX", ["layer", *header], rows)
    sys.exit(targets.report())
