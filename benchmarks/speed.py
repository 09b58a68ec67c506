"""The tables of docs/performance.md: python benchmarks/speed.py YOLO_DIR

YOLO_DIR comes from make_yolo.py. Needs the [train] extra, openvino and g++.
"""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import onnxruntime
import torch

from common import THREADS, demo_scene, in_turn, print_table, seconds_and_peak_mb
from fressdet import Detector, native
from fressdet.geometry import suppress
from fressdet.geometry.boxes import canonical
from fressdet.model.locate import open_checkpoint
from fressdet.pipeline.options import Options
from fressdet.pipeline.scan import Scan
from fressdet.raster.opening import open_source
from fressdet.variants.build import build_network
from fressdet_export.graph import build_model

BASELINE = "YOLO11n-obb, ONNX Runtime"
ROUNDS = 15
CROWD = 700


def in_onnx_runtime(path: Path, image: np.ndarray) -> Callable[[], object]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = THREADS
    return partial(onnxruntime.InferenceSession(path, options).run, None, {"image": image})


def in_openvino(path: Path, image: np.ndarray, precision: str) -> Callable[[], object]:
    sys.modules["openvino_telemetry"] = None  # its import would report usage over the network
    import openvino

    settings = {"INFERENCE_NUM_THREADS": THREADS, "INFERENCE_PRECISION_HINT": precision, "PERFORMANCE_HINT": "LATENCY"}
    return partial(openvino.Core().compile_model(path, "CPU", settings), image)


def detector(build: str) -> Detector:
    with patch.dict(os.environ, FRESSDET_NATIVE=build):
        return Detector("demo", threads=THREADS)


def compare(baseline: Callable[[], object], work: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    times = in_turn({BASELINE: baseline} | work, rounds)
    print_table(("", "ms", "ratio"), ((name, f"{ms:.0f}", f"{ms / times[BASELINE]:.2f}") for name, ms in times.items()))
    return times


def executed_multiply_adds() -> float:
    """Of the native ops' matrix products and filters on the padded scene, leaving out the sparse branches."""
    model, total = build_model(open_checkpoint("demo")), 0.0
    shapes = {tensor.name: tuple(tensor.dims) for tensor in model.graph.initializer}
    strides = {"lift": [4], "stages": [4, 8, 16, 32], "merges": [8, 16, 32], "pyramid": [32], "ups": [32, 16]}
    strides |= {"recows": [16, 8, 16, 32], "downs": [16, 32], "heads": [8, 16, 32]}
    for node in model.graph.node:
        if not node.domain or node.op_type in ("BoxBranch", "AngleBranch"):
            continue
        layer, _, index = node.name.removeprefix("backbone.").partition("/")[0].partition(".")
        matrices = [shapes[name] for name in node.input if len(shapes.get(name, ())) > 1]
        # Five products in place of four taps; a merge runs one projection on four pixels; a window has 4 prototypes.
        factor = {"UpConcat": 4, "SpectralWarp": 4, "PatchMerge": 5 / 4 * 2.5, "SoftRouting": 1 / 4}.get(node.op_type)
        per_pixel = sum(math.prod(shape) * (factor or (5 / 4 if len(shape) == 3 else 1)) for shape in matrices)
        total += per_pixel * 960 * 1216 / strides[layer][int(index or 0)] ** 2
    return total


def print_share_of_peak(milliseconds: float, folder: Path) -> None:
    subprocess.run(
        ["g++", "-O2", "-march=native", "-pthread", Path(__file__).with_name("peak.cc"), "-o", folder / "peak"],
        check=True,
    )
    peak = max(float(subprocess.check_output([folder / "peak", str(THREADS)])) for _ in range(3))
    work = executed_multiply_adds()
    print(
        f"{work / 1e9:.1f} G multiply-adds, at {1000 * work / milliseconds / peak:.0%} of the measured peak of "
        f"{peak / 1e9:.0f} G a second\n"
    )


def print_starts(scenes: dict[str, np.ndarray], folder: Path) -> None:
    code = f"import sys, numpy, fressdet; fressdet.Detector('demo', threads={THREADS}).detect(numpy.load(sys.argv[1]))"
    rows = []
    for name, pixels in scenes.items():
        np.save(folder / "scene.npy", pixels)
        variables = {"FRESSDET_NATIVE": native.STOCK} if "stock" in name else {}
        seconds, peak = seconds_and_peak_mb(
            [sys.executable, "-c", code, folder / "scene.npy"], FRESSDET_CACHE=str(folder), **variables
        )
        rows.append((name, f"{seconds:.1f}", f"{peak:.0f}"))
    print_table(("a new process, to its first boxes", "s", "peak MB"), rows)


def print_suppression() -> None:
    boxes = canonical(np.random.default_rng(0).uniform((0, 0, 20, 8, 0), (1216, 928, 80, 20, np.pi), (30_000, 5)))
    work = {
        name: partial(module.survivors, boxes, np.zeros(len(boxes), np.int64), 0.3)
        for name, module in (("native", native), ("NumPy", suppress))
    }
    print_table(
        ("suppressing 30,000 random boxes", "ms"), ((name, f"{ms:.0f}") for name, ms in in_turn(work, 1).items())
    )


def main(yolo: Path) -> None:
    torch.set_num_threads(THREADS)
    scene, crowded, best = demo_scene(), demo_scene(CROWD), detector(native.default_build())
    tenfold = np.pad(scene, ((0, 0), (0, 2935 - 928), (0, 3845 - 1216)), "wrap")
    image, nano, medium = (scene[None] / 255).astype(np.float32), yolo / "yolo11n-obb.onnx", yolo / "yolo11m-obb.onnx"
    baseline = in_onnx_runtime(nano, image)

    work = {best.backend: partial(best.detect, scene), "YOLO11n-obb, OpenVINO": in_openvino(nano, image, "f32")}
    work[f"crowded: {len(best.detect(crowded))} boxes"] = partial(best.detect, crowded)
    work["crowded, confidence 0.001"] = partial(best.detect, crowded, 0.001)
    work["crowded, dense head (confidence 0)"] = partial(best.detect, crowded, 0)
    work["ten times the pixels"] = partial(best.detect, tenfold)
    if native.BFLOAT16 in native.available():
        work["native ops, bfloat16"] = partial(Detector("demo", threads=THREADS, precision="bfloat16").detect, scene)
        work["YOLO11n-obb, OpenVINO bfloat16"] = in_openvino(nano, image, "bf16")
    milliseconds = compare(baseline, work, ROUNDS)[best.backend]

    checkpoint = open_checkpoint("demo")
    network = build_network(checkpoint.spec, checkpoint.weights).eval()
    others = [detector(build) for build in (*native.available()[1::-1], native.STOCK)]
    work = {other.backend.partition(",")[0]: partial(other.detect, scene) for other in others}
    work["PyTorch"] = lambda: Scan(checkpoint.spec, open_source(scene), Options()).run(network)
    work |= {
        "YOLO11m-obb, ONNX Runtime": in_onnx_runtime(medium, image),
        "YOLO11m-obb, OpenVINO": in_openvino(medium, image, "f32"),
    }
    compare(baseline, work, 5)

    print_suppression()
    with tempfile.TemporaryDirectory() as folder:
        print_share_of_peak(milliseconds, Path(folder))
        starts = {"cold, with the export": scene, "warm": scene, "crowded": crowded, "ten times the pixels": tenfold}
        print_starts(starts | {"stock ONNX Runtime": scene}, Path(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
