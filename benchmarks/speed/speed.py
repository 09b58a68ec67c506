"""Print the speed tables of docs/performance.md.

    python benchmarks/speed/speed.py YOLO_DIR [TABLE ...] [--older PYTHON]

YOLO_DIR comes from make_yolo.py. The `peers` table needs openvino, `slow` the [train] extra, and `peak` g++.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

from common import THREADS, demo_scene, in_turn, print_table, seconds_and_peak_mb
from fressdet import Detector, native
from fressdet.geometry import suppress
from fressdet.geometry.boxes import canonical
from fressdet.model.layout import SIZES
from fressdet.model.locate import installed_models, open_checkpoint
from fressdet.pipeline.options import Options
from fressdet.pipeline.scan import Scan
from fressdet.raster.reader import open_source
from fressdet.runtime.ort import onnxruntime
from fressdet.synthetic.sample import sample_for
from fressdet_export.boxes.graph import build_boxes_model
from fressdet_export.graph import build_model

BASELINE = "YOLO11n-obb, ONNX Runtime"
RUNS, ROUNDS = 5, 5
CROWD = 700
OURS = {"float32": ("demo", None), "fast": ("demo", "fast"), "small, float32": ("demo-small", None)}
OURS["small, fast"] = ("demo-small", "fast")

# Detects once for each line that it reads.
OLDER_DETECTOR = """
import sys, numpy, fressdet
threads, scene, model, precision = sys.argv[1:]
detector, scene = fressdet.Detector(model, threads=int(threads), precision=precision or None), numpy.load(scene)
for _ in sys.stdin:
    print(len(detector.detect(scene)), flush=True)
"""

Work = dict[str, Callable[[], object]]


def yolo_input() -> np.ndarray:
    return (demo_scene()[None] / 255).astype(np.float32)


def in_onnx_runtime(model: Path | bytes, image: np.ndarray | None = None) -> Callable[[], object]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = THREADS
    return partial(
        onnxruntime.InferenceSession(model, options).run, None, {"image": yolo_input() if image is None else image}
    )


def in_openvino(path: Path, precision: str) -> Callable[[], object]:
    sys.modules["openvino_telemetry"] = None  # its import would report usage over the network
    import openvino

    settings = {"INFERENCE_NUM_THREADS": THREADS, "INFERENCE_PRECISION_HINT": precision, "PERFORMANCE_HINT": "LATENCY"}
    return partial(openvino.Core().compile_model(path, "CPU", settings), yolo_input())


def baseline(yolo: Path) -> Work:
    return {BASELINE: in_onnx_runtime(yolo / "yolo11n-obb.onnx")}


def detector(build: str, model: str = "demo", precision: str | None = None) -> Detector:
    with patch.dict(os.environ, FRESSDET_NATIVE=build):
        return Detector(model, threads=THREADS, precision=precision)


def ours(build: str) -> Work:
    scene = demo_scene()
    return {f"{name} ({build})": partial(detector(build, *choice).detect, scene) for name, choice in OURS.items()}


def timed(work: Work, runs: int = RUNS, rounds: int = ROUNDS) -> list[tuple[str, ...]]:
    """Return each entry's median over the runs, and its ratio to the first entry in the same run."""
    times, first, rows = [in_turn(work, rounds) for _ in range(runs)], next(iter(work)), []
    for name in work:
        ratios = [run[name] / run[first] for run in times]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        rows.append((name, f"{median(run[name] for run in times):.0f}", f"{median(ratios):.2f}", spread))
    return rows


def print_times(heading: str, rows: list[tuple[str, ...]]) -> None:
    print_table((heading, "ms", "ratio", "range"), rows)


def print_peers(yolo: Path) -> None:
    work = baseline(yolo) | ours(native.default_build())
    has_bfloat16 = native.BFLOAT16 in native.available()
    if has_bfloat16:
        work["bfloat16"] = partial(Detector("demo", threads=THREADS, precision="bfloat16").detect, demo_scene())
    work["YOLO26n-obb, ONNX Runtime"] = in_onnx_runtime(yolo / "yolo26n-obb.onnx")
    for precision in ("f32", "bf16") if has_bfloat16 else ("f32",):
        for size in ("11n", "26n"):
            work[f"YOLO{size}-obb, OpenVINO {precision}"] = in_openvino(yolo / f"yolo{size}-obb.onnx", precision)
    print_times("peers", timed(work))


def print_models(yolo: Path) -> None:
    """Every installed model on a synthetic image of its own bands, and the small size's file that ends in boxes."""
    work = baseline(yolo)
    for model in installed_models():
        spec = open_checkpoint(model).spec
        name, pixels = f"{model} ({spec.architecture.size}, zoom {spec.zoom:g})", sample_for(spec, 928, 1216)
        work[name] = partial(detector(native.default_build(), model).detect, pixels)
    graph = build_boxes_model(open_checkpoint("demo-small")).SerializeToString()
    work["demo-small, --boxes"] = in_onnx_runtime(graph, demo_scene()[None].astype(np.float32))
    print_times("models", timed(work))


@contextmanager
def older_detector(python: str, build: str, model: str, precision: str | None) -> Iterator[Callable[[], int]]:
    """Start the FressDet of another environment, and yield a function that has it detect once."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scene.npy"), demo_scene())
        command = [python, "-c", OLDER_DETECTOR, str(THREADS), "scene.npy", model, precision or ""]
        environment = os.environ | {"FRESSDET_NATIVE": build, "FRESSDET_CACHE": folder}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:

            def detect() -> int:
                print(file=process.stdin, flush=True)
                return int(process.stdout.readline())

            yield detect


def print_older(_: Path, older: str | None) -> None:
    """Each size and precision in turn with the same in an older FressDet."""
    if older is None:
        return
    build, rows = native.default_build(), []
    for (name, detect), choice in zip(ours(build).items(), OURS.values(), strict=True):
        with older_detector(older, build, *choice) as detect_older:
            rows += timed({"the older FressDet": detect_older, name: detect})
    print_times("versions", rows)


def print_avx2(yolo: Path, older: str | None) -> None:
    """Where the processor has more, a peer cannot be held to AVX2. An older FressDet can, so it is the yardstick."""
    if older is None:
        print_times("AVX2", timed(baseline(yolo) | ours("avx2")))
        return
    with older_detector(older, "avx2", "demo", None) as detect:
        print_times("AVX2", timed({"the older FressDet (avx2)": detect} | baseline(yolo) | ours("avx2")))


def print_scenes(yolo: Path) -> None:
    best, crowded = detector(native.default_build()), demo_scene(CROWD)
    work = baseline(yolo) | {"48 boxes": partial(best.detect, demo_scene())}
    work[f"crowded: {len(best.detect(crowded))} boxes"] = partial(best.detect, crowded)
    work["crowded, confidence 0.001"] = partial(best.detect, crowded, 0.001)
    work["crowded, dense head (confidence 0)"] = partial(best.detect, crowded, 0)
    work["ten times the pixels"] = partial(best.detect, tenfold_scene())
    print_times("scenes", timed(work, runs=1))

    boxes = canonical(np.random.default_rng(0).uniform((0, 0, 20, 8, 0), (1216, 928, 80, 20, np.pi), (30_000, 5)))
    arguments = boxes, np.zeros(len(boxes), np.int64), 0.3
    times = in_turn(
        {"native": partial(native.survivors, *arguments), "NumPy": partial(suppress.survivors, *arguments)}, 1
    )
    print_table(("suppressing 30,000 random boxes", "ms"), ((name, f"{ms:.0f}") for name, ms in times.items()))


def tenfold_scene() -> np.ndarray:
    return np.pad(demo_scene(), ((0, 0), (0, 2935 - 928), (0, 3845 - 1216)), "wrap")


def print_slow(yolo: Path) -> None:
    import torch

    from fressdet.variants.build import build_network

    torch.set_num_threads(THREADS)
    scene, checkpoint = demo_scene(), open_checkpoint("demo")
    network = build_network(checkpoint.spec, checkpoint.weights).eval()
    work = baseline(yolo) | {build: partial(detector(build).detect, scene) for build in ("portable", native.STOCK)}
    work["PyTorch"] = lambda: Scan(checkpoint.spec, open_source(scene), Options()).run(network)
    work["YOLO11m-obb, ONNX Runtime"] = in_onnx_runtime(yolo / "yolo11m-obb.onnx")
    print_times("backends", timed(work, runs=1, rounds=3))


def executed_multiply_adds() -> float:
    """Count the native ops' matrix products and filters on the padded scene, leaving out the sparse branches."""
    model, total = build_model(open_checkpoint("demo")), 0.0
    shapes = {tensor.name: tuple(tensor.dims) for tensor in model.graph.initializer}
    layers = SIZES["full"].layers
    # The Fourier form has 5 products for 16; a merge runs one projection on four pixels; a window has 4 prototypes.
    factors = {"Lift": 5 / 16, "UpConcat": 4, "SpectralWarp": 4, "PatchMerge": 5 / 4 * 2.5, "SoftRouting": 1 / 4}
    for node in model.graph.node:
        if not node.domain or node.op_type in ("BoxBranch", "AngleBranch"):
            continue
        layer = layers[node.name.partition("/")[0]]
        stride = layers[layer.source].stride if layer.kind == "up" else layer.stride
        matrices = [shapes[name] for name in node.input if len(shapes.get(name, ())) > 1]
        per_pixel = sum(
            math.prod(shape) * factors.get(node.op_type, 5 / 4 if len(shape) == 3 else 1) for shape in matrices
        )
        total += per_pixel * 960 * 1216 / stride**2
    return total


def print_peak(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "peak"), Path(__file__).with_name("peak.cc")
        subprocess.run(["g++", "-O2", "-march=native", "-pthread", source, "-o", program], check=True)
        peak = max(float(subprocess.check_output([program, str(THREADS)])) for _ in range(3))
    (milliseconds,) = in_turn({"": partial(detector(native.default_build()).detect, demo_scene())}, 15).values()
    work = executed_multiply_adds()
    share = 1000 * work / milliseconds / peak
    print(f"{work / 1e9:.1f} G multiply-adds, at {share:.0%} of the measured peak of {peak / 1e9:.0f} G a second\n")


def print_starts(_: Path) -> None:
    code = f"import sys, numpy, fressdet; fressdet.Detector('demo', threads={THREADS}).detect(numpy.load(sys.argv[1]))"
    scene, rows = demo_scene(), []
    scenes = {"cold, with the export": scene, "warm": scene, "ten times the pixels": tenfold_scene()}
    with tempfile.TemporaryDirectory() as folder:
        for name, pixels in (scenes | {"stock ONNX Runtime": scene}).items():
            np.save(Path(folder, "scene.npy"), pixels)
            variables = {"FRESSDET_NATIVE": native.STOCK} if "stock" in name else {}
            command = [sys.executable, "-c", code, Path(folder, "scene.npy")]
            seconds, peak = seconds_and_peak_mb(command, FRESSDET_CACHE=folder, **variables)
            rows.append((name, f"{seconds:.1f}", f"{peak:.0f}"))
    print_table(("a new process, to its first boxes", "s", "peak MB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("yolo", type=Path)
    parser.add_argument(
        "tables", nargs="*", help="peers, models, older, avx2, scenes, slow, peak or starts; the default is all"
    )
    parser.add_argument("--older", help="the Python of an environment with an older FressDet, for two tables")
    arguments = parser.parse_args()
    tables = {"peers": print_peers, "avx2": partial(print_avx2, older=arguments.older), "scenes": print_scenes}
    tables |= {"models": print_models, "older": partial(print_older, older=arguments.older)}
    tables |= {"slow": print_slow, "peak": print_peak, "starts": print_starts}
    for name in arguments.tables or tables:
        tables[name](arguments.yolo)


if __name__ == "__main__":
    main()
