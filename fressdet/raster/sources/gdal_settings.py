"""How GDAL is set up for our reads. The library leaves the process's own settings as they are."""

import multiprocessing
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from PIL.JpegImagePlugin import JpegImageFile
from rasterio.env import Env, get_gdal_config, getenv, hasenv, set_gdal_config

from fressdet.host.threads import usable_cpus

CACHE_BYTES = 32 << 20

# By default GDAL fills in what a cut JPEG, PNG or raw file lacks, and reports success.
_STRICT = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "RAW_CHECK_FILE_SIZE": "YES",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # nor shall it leave a file of its own beside a .tar.gz
}
_LENIENT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "FALSE"}
_JPEG_QUIRKS = re.compile(r"\d+ extraneous bytes|Invalid SOS parameters|unknown JFIF revision")
# An untrusted file is read alone: no sidecar, overview or mask file is looked for.
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_MOST_DECODERS = 8
_FIRST_PROCESS = os.getpid()
_decoders = min(usable_cpus(), _MOST_DECODERS)


def reading(trusted: bool, lenient: bool = False) -> AbstractContextManager[object]:
    """Set GDAL's options for a read, unless they are set already: that takes as long as reading a small file."""
    options = _reading_options(trusted, lenient)
    return nullcontext() if hasenv() and options.items() <= getenv().items() else Env(**options)


def _reading_options(trusted: bool, lenient: bool) -> dict[str, str]:
    options = _STRICT | ({} if trusted else _ALONE) | (_LENIENT if lenient else {})
    # A fork copies GDAL's thread pool without its threads, and would wait for them. It may precede our import.
    if os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process():
        return options | {"GDAL_NUM_THREADS": "1"}
    return options if "GDAL_NUM_THREADS" in os.environ else options | {"GDAL_NUM_THREADS": str(_decoders)}


def jpeg_quirk(complaint: str, location: str) -> str | None:
    """Return what libjpeg complained of, if some cameras write their files so, and this one is not cut short."""
    if not (quirk := _JPEG_QUIRKS.search(complaint)):
        return None
    try:
        with JpegImageFile(location) as picture:
            picture.draft("L", (1, 1))
            picture.load()
    except (OSError, SyntaxError):
        return None
    return quirk[0]


@contextmanager
def command_settings() -> Iterator[None]:
    """Set GDAL up for a process of our own, except where the user has set a variable.

    Its cache shrinks from 5% of the memory. Decoding gets half of the cores, since it runs beside the network.
    """
    global _decoders
    before = get_gdal_config("GDAL_CACHEMAX"), _decoders
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
    _decoders = min(max(usable_cpus() // 2, 1), _MOST_DECODERS)
    try:
        with reading(trusted=True):  # or rasterio would set GDAL up again for each file, and each conversion
            yield
    finally:
        set_gdal_config("GDAL_CACHEMAX", before[0])
        _decoders = before[1]
