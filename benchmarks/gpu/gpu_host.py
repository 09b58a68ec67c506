"""The host's time for each tile of a TensorRT engine, against a device that takes none.

    python benchmarks/gpu/gpu_host.py [MODEL...]

It needs no GPU, and measures none. All of FressDet's own work is done: reading into pinned memory, queueing, decoding,
suppressing and joining. The device's copies and its network cost nothing, and it answers every tile with what the CPU
found in one tile of a synthetic scene.
"""

import logging
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import rasterio

from common import print_table
from fressdet.detections import Detections
from fressdet.loading import Hardware, load_backend, read_spec
from fressdet.model.decode import Prediction
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Backend
from fressdet.pipeline.scan import Scan
from fressdet.raster.reader import ImageLike, open_source
from fressdet.runtime.engine_file import EngineInfo, Profile, digest, write_engine
from fressdet.synthetic.sample import sample_for

TILE, OVERLAP, TILES_ACROSS = 1536, 128, 4
OPTIONS = Options(tile=TILE, overlap=OVERLAP)
ROUNDS = 7
# The model, the type of the stored pixels, and the type that the engine takes.
CASES = [
    ("ships", "uint8", "uint8"),
    ("ships", "uint8", "float32"),
    ("demo", "uint8", "uint8"),
    ("demo", "uint16", "uint16"),
    ("demo", "uint8", "float32"),
    ("trees", "uint8", "uint8"),  # the fine size has the most outputs
]


class Idle:
    """Stands in for any object of TensorRT or PyCUDA. Every call succeeds at once."""

    device_memory_size_v2 = 0

    def __getattr__(self, name: str) -> "Idle":
        return self

    def __call__(self, *arguments: object) -> "Idle":
        return self

    def __int__(self) -> int:
        return 0


def install_instant_device(answer: Prediction) -> None:
    """Put it in the place of `tensorrt` and `pycuda.driver`."""
    outputs, written = defaultdict(lambda: cycle(answer)), set()  # each thread copies the three outputs in order

    def copy_out(host: np.ndarray, address: int, stream: Idle) -> None:
        output = next(outputs[threading.get_ident()])
        if host.ctypes.data not in written:  # each lane's buffers keep the answer, so later copies are free
            host[:] = output
            written.add(host.ctypes.data)

    tensorrt, cuda = Idle(), Idle()
    device = SimpleNamespace(retain_primary_context=Idle, name=lambda: "none", compute_capability=lambda: (8, 6))
    vars(tensorrt).update(__version__="0", __spec__=None)
    vars(cuda).update(__spec__=None, Error=OSError, MemoryError=MemoryError, Device=lambda number: device)
    vars(cuda).update(get_driver_version=lambda: 13000, pagelocked_empty=np.ones, memcpy_dtoh_async=copy_out)
    sys.modules.update({"tensorrt": tensorrt, "pycuda.driver": cuda})


def instant_engine(model: str, tile: np.ndarray, pixel_type: str, folder: Path) -> Backend:
    on_cpu = load_backend(model, Hardware())
    install_instant_device(on_cpu.run(tile[None].astype(np.float32), on_cpu.spec.confidence))
    info = EngineInfo(on_cpu.spec, "fp16", True, Profile(1, TILE), "0", "none", 86, digest(b"plan"), "", pixel_type)
    path = folder / "instant.engine"
    write_engine(path, b"plan", info)
    return load_backend(path, Hardware())


def write_geotiff(path: Path, pixels: np.ndarray) -> Path:
    """Write it uncompressed, in blocks, band by band: what GDAL reads fastest."""
    count, rows, cols = pixels.shape
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "interleave": "band", "photometric": "minisblack"}
    layout["transform"] = rasterio.Affine.scale(0.5, -0.5)
    with rasterio.open(path, "w", "GTiff", cols, rows, count, dtype=pixels.dtype, **layout) as dataset:
        dataset.write(pixels)
    return path


def detect(engine: Backend, image: ImageLike) -> Detections:
    with closing(open_source(image)) as source:
        return Scan(engine.spec, source, OPTIONS).run(engine)


def all_but_reading(engine: Backend, image: np.ndarray) -> Callable[[], Detections]:
    """Return a detection whose every tile is one that was read beforehand."""
    scan = Scan(engine.spec, open_source(image), OPTIONS)
    patch = scan.read_for(engine, scan.tiles[0])
    scan.read = lambda tile: patch
    return partial(scan.run, engine)


def milliseconds_a_tile(work: Callable[[], object]) -> str:
    """Return the median processor time, summed over all threads, and in brackets the median time on the clock."""
    laps = []
    for _ in range(ROUNDS + 1):
        started = np.array([time.process_time(), time.perf_counter()])
        work()
        laps.append(np.array([time.process_time(), time.perf_counter()]) - started)
    processor, clock = 1000 * np.median(laps[1:], axis=0) / TILES_ACROSS**2
    return f"{processor:.1f} ({clock:.1f})"


def measure(model: str, stored: str, taken: str) -> list[object]:
    spec = read_spec(model)
    tile = sample_for(spec, TILE, TILE).round().astype(stored)
    side = round((TILES_ACROSS * (TILE - OVERLAP) + OVERLAP) / spec.zoom)
    image = np.tile(tile, (1, TILES_ACROSS, TILES_ACROSS))[:, :side, :side].copy()
    with tempfile.TemporaryDirectory() as folder:
        engine, file = instant_engine(model, tile, taken, Path(folder)), write_geotiff(Path(folder, "a.tif"), image)
        works = all_but_reading(engine, image), partial(detect, engine, image), partial(detect, engine, file)
        boxes = len(detect(engine, image)) // TILES_ACROSS**2
        return [model, len(tile), stored, taken, boxes, *map(milliseconds_a_tile, works)]


def main() -> None:
    logging.getLogger("fressdet").setLevel(logging.ERROR)  # the synthetic files have no place on Earth
    print(f"Milliseconds of processor time for each tile of {TILE} px, and in brackets on the clock.\n")
    header = [
        "Model",
        "Bands",
        "Pixels",
        "`--input`",
        "Boxes a tile",
        "All but reading",
        "From an array",
        "From a GeoTIFF",
    ]
    print_table(header, [measure(*case) for case in CASES if case[0] in sys.argv[1:] or not sys.argv[1:]])


if __name__ == "__main__":
    main()
