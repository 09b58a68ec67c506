import numpy as np

from fressdet.raster import buffers


def test_memory_is_reused_only_when_its_last_view_is_gone():
    first = buffers.empty((4, 700, 700), np.uint16)
    address, view = first.ctypes.data, first[1:][None].view(np.uint8)[0, 0]
    del first
    second = buffers.empty((4, 700, 700), np.uint16)
    assert not np.shares_memory(view, second)
    del view
    assert buffers.empty((3, 700, 700), np.uint16).ctypes.data == address
