"""`fressdet detect` on large rasters: python benchmarks/batch.py DIR (it keeps about 2 GB of synthetic files there)"""

import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from common import FRESSDET, THREADS, demo_scene, print_table, seconds_and_peak_mb
from fressdet.loading import Hardware, load_backend
from fressdet.pipeline.options import Options
from fressdet.pipeline.scan import Scan
from fressdet.raster.opening import open_source

PROFILE = {
    "driver": "GTiff",
    "count": 8,
    "dtype": "uint8",
    "tiled": True,
    "crs": "EPSG:32633",
    "photometric": "MINISBLACK",
}
TRANSFORM = rasterio.Affine(0.15, 0, 500_000, 0, -0.15, 5_300_000)


def write_dense(path: Path, size: int, compression: str) -> None:
    scene, plain = demo_scene(), path.with_suffix(".plain")
    with rasterio.open(plain, "w", width=size, height=size, transform=TRANSFORM, **PROFILE) as dataset:
        strip = np.tile(scene, size // scene.shape[2] + 1)[..., :size]
        for top in range(0, size, scene.shape[1]):
            rows = min(scene.shape[1], size - top)
            dataset.write(strip[:, :rows], window=((top, top + rows), (0, size)))
    rasterio.shutil.copy(plain, path, driver="COG", compress=compression, overviews="NONE", num_threads=THREADS)
    plain.unlink()


def write_sparse(path: Path, size: int) -> None:
    with rasterio.open(
        path, "w", width=size, height=size, transform=TRANSFORM, sparse_ok=True, nodata=0, **PROFILE
    ) as dataset:
        dataset.write(demo_scene(), window=((2000, 2928), (2000, 3216)))


def network_alone(path: Path) -> tuple[float, int]:
    """Seconds in the network for the raster's own tiles, and the pixels that they hold."""
    backend, seconds, pixels = load_backend("demo", Hardware(threads=THREADS)), 0.0, 0
    with closing(open_source(path)) as source:
        scan = Scan(backend.spec, source, Options())
        for patch in filter(None, map(scan.read, scan.grid)):
            if not pixels:
                backend.run(patch.pixels[None], scan.conf)  # warms up
            started = time.perf_counter()
            backend.run(patch.pixels[None], scan.conf)
            seconds, pixels = seconds + time.perf_counter() - started, pixels + patch.valid.size
    return seconds, pixels


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for kind, size in (("DEFLATE", 3162), ("DEFLATE", 10_000), ("ZSTD", 10_000), ("sparse", 5000), ("sparse", 50_000)):
        path = folder / f"{kind}-{size}.tif"
        if not path.exists():
            write_sparse(path, size) if kind == "sparse" else write_dense(path, size, kind)
        command = [
            *FRESSDET,
            "detect",
            path,
            "--model",
            "demo",
            "--threads",
            THREADS,
            "--out",
            folder / "boxes.geojson",
        ]
        before, pixels = network_alone(path)
        seconds, peak = seconds_and_peak_mb(command)
        network = (before + network_alone(path)[0]) / 2
        ratios = ("", "") if kind == "sparse" else (f"{seconds / network:.2f}", f"{pixels / size**2 - 1:.0%}")
        rows.append((f"{size:,} px square, {kind}", f"{seconds:.1f}", f"{network:.1f}", *ratios, f"{peak:.0f}"))
    print_table(("raster", "command, s", "network, s", "ratio", "extra pixels", "peak MB"), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
