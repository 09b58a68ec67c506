"""A stand-in for `pycuda.driver`. It holds our code to the rules that CUDA documents, and proves nothing of a GPU.

Queued work happens as late as the rules allow: only when the host waits for it. These are faults:

- a call with no context current on its thread, or a second context for the device;
- a copy to or from host memory that is not pinned, or beyond the end of device memory;
- pinned memory that the host changes between queueing a copy from it and waiting for that copy;
- two uses of device memory, one of which writes, that no stream, event or wait of the host puts in order.

Pinned memory that a copy will write holds NaN until the host has waited for it.
"""

import enum
import threading
from types import SimpleNamespace

import numpy as np

_ADDRESS_SPACING = 1 << 40


class DeviceFault(AssertionError):
    """On a GPU this would be a crash, or a wrong result in silence."""


class Work:
    """One queued operation. It runs after all the work in `after`."""

    def __init__(self, action, after):
        self.action, self.after = action, [work for work in after if work and not work.is_done]
        self.is_done = False

    def follows(self, other):
        return other.is_done or any(work is other or work.follows(other) for work in self.after)

    def finish(self):
        if not self.is_done:
            for work in self.after:
                work.finish()
            self.is_done, self.after = True, []
            self.action()


class Resource:
    """Device memory, or anything else that unordered work may not share."""

    def __init__(self, name, size=0):
        self.name, self.bytes, self.uses = name, np.zeros(size, np.uint8), []


class SimulatedCuda:
    event_flags = enum.IntEnum("event_flags", {"BLOCKING_SYNC": 1, "DISABLE_TIMING": 2})

    class Error(Exception):
        pass

    class MemoryError(Error):
        pass

    def __init__(self):
        self.memory, self.pinned, self.streams, self.faults = [], [], [], []
        self.capability, self.driver, self.free_bytes, self.contexts = (8, 6), 13000, 1 << 34, 0
        self.before_waiting = lambda: None  # lets a test hold back the first thread that waits for an event
        self._thread, self.lock = threading.local(), threading.RLock()
        self.Context = SimpleNamespace(push=lambda: self._push(1), pop=lambda: self._push(-1))

    @property
    def depth(self):
        return getattr(self._thread, "depth", 0)

    def require(self, condition, rule):
        if not condition:
            self.faults.append(rule)  # the code under test may catch the exception
            raise DeviceFault(rule)

    def require_context(self):
        self.require(self.depth > 0, "no context is current on this thread")

    def init(self):
        pass

    def get_driver_version(self):
        return self.driver

    def Device(self, number):
        if number:
            raise self.Error("cuDeviceGet failed: invalid device ordinal")
        return SimpleNamespace(
            retain_primary_context=self._retain, name=lambda: "Simulated", compute_capability=lambda: self.capability
        )

    def Stream(self):
        self.require_context()
        stream = SimpleNamespace(handle=len(self.streams), last=None)
        stream.synchronize = lambda: self._wait(stream.last)
        stream.wait_for_event = lambda event: self.queue(stream, lambda: None, after=[event.work])
        self.streams.append(stream)
        return stream

    def Event(self, flags=0):
        self.require_context()
        event = SimpleNamespace(work=None)
        event.record = lambda stream: setattr(event, "work", self.queue(stream, lambda: None))
        event.synchronize = lambda: (self.before_waiting(), self._wait(event.work))
        return event

    def pagelocked_empty(self, size, dtype):
        self.require_context()
        self.pinned.append(np.full(size, 255, dtype))
        return self.pinned[-1]

    def mem_alloc(self, size):
        self.require_context()
        if size > self.free_bytes:
            raise self.MemoryError("cuMemAlloc failed: out of memory")
        self.memory.append(Resource("device memory", size))
        return len(self.memory) * _ADDRESS_SPACING

    def memcpy_htod_async(self, address, host, stream):
        (memory, target), source = self.at(address, host.nbytes), self._pinned_bytes(host)
        as_queued = source.copy()

        def copy():
            self.require(np.array_equal(source, as_queued), "pinned memory was used again before its copy was done")
            target[:] = source

        self.queue(stream, copy, writes=[memory])

    def memcpy_dtoh_async(self, host, address, stream):
        (memory, source), target = self.at(address, host.nbytes), self._pinned_bytes(host)
        target[:] = 255
        self.queue(stream, lambda: np.copyto(target, source), reads=[memory])

    def at(self, address, size):
        """Return the allocation at a device address, and this many of its bytes from there."""
        number, offset = divmod(address, _ADDRESS_SPACING)
        memory = self.memory[number - 1]
        self.require(offset + size <= len(memory.bytes), "an access runs beyond its device memory")
        return memory, memory.bytes[offset : offset + size]

    def is_pinned(self, host):
        return any(np.shares_memory(host, block) for block in self.pinned)

    def queue(self, stream, action, reads=(), writes=(), after=()):
        self.require_context()
        with self.lock:
            work = Work(action, [stream.last, *after])
            for resource, is_written in [*((each, False) for each in reads), *((each, True) for each in writes)]:
                resource.uses = [use for use in resource.uses if not use[0].is_done]
                rivals = [other for other, wrote in resource.uses if wrote or is_written]
                self.require(all(map(work.follows, rivals)), f"{resource.name} is used again before its last use ends")
                resource.uses.append((work, is_written))
            stream.last = work
            return work

    def _pinned_bytes(self, host):
        """Return a view that does not keep `host` alive, as a GPU's pointer would not."""
        self.require(host.flags.c_contiguous and self.is_pinned(host), "an asynchronous copy needs pinned memory")
        block = next(block for block in self.pinned if np.shares_memory(host, block))
        start = host.ctypes.data - block.ctypes.data
        return block.view(np.uint8)[start : start + host.nbytes]

    def _wait(self, work):
        self.require_context()
        with self.lock:
            if work:
                work.finish()

    def _retain(self):
        self.contexts += 1
        self.require(self.contexts == 1, "a second context object would detach the first one's context")
        return self.Context

    def _push(self, change):
        self._thread.depth = self.depth + change
