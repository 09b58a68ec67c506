"""ONNX Runtime with its telemetry off, and sessions that survive a fork. Import `onnxruntime` only from here."""

import contextvars
import ctypes
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from fressdet.host.allocator import trim_heap

__all__ = ["ForkSafeSession", "HalfSessions", "onnxruntime"]

_TELEMETRY_SWITCH = "ORT_DISABLE_TELEMETRY"

if _TELEMETRY_SWITCH in os.environ:
    import onnxruntime
else:
    os.environ[_TELEMETRY_SWITCH] = "1"
    try:
        import onnxruntime
    finally:
        del os.environ[_TELEMETRY_SWITCH]  # it is read once, during the import
    onnxruntime.disable_telemetry_events()  # Windows has no such variable, and the host may have imported it first


class ForkSafeSession:
    """Holds a session, and starts another in a forked child, which inherits none of the first one's threads."""

    def __init__(self, start: Callable[[], Any]) -> None:
        self._start, self._lock = start, threading.Lock()
        # The first session resets how its thread treats subnormal numbers, so the caller's thread does not start it.
        with ThreadPoolExecutor(1) as starter:
            self._session = starter.submit(contextvars.copy_context().run, start).result()
        _living.add(self)

    def get(self) -> Any:
        with self._lock:
            if self._session is None:
                self._session = self._start()
            return self._session

    @contextmanager
    def borrowed(self) -> Iterator[Any]:
        yield self.get()

    def end(self) -> None:
        """Free the session once its runs are over. The next run starts another."""
        with self._lock:
            was_started, self._session = self._session is not None, None
        if was_started:
            trim_heap()

    def abandon(self) -> None:
        """Leak the session, whose destructor would wait for ever for the parent's threads."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._session))
        self._session, self._lock = None, threading.Lock()


class HalfSessions:
    """Two sessions, each started when it is first needed. Runs in one session would share its pool of threads.

    A session of one thread has no pool, so then one serves both halves.
    """

    def __init__(self, start: Callable[[], Any], threads: int) -> None:
        self._start = start
        self._sessions: list[ForkSafeSession | None] = [None] * min(threads, 2)
        self.forget_runs()
        _living_halves.add(self)

    @contextmanager
    def borrowed(self) -> Iterator[Any]:
        """Give the session that has fewer runs under way."""
        with self._lock:
            index = self._runs.index(min(self._runs))
            session = self._sessions[index] = self._sessions[index] or ForkSafeSession(self._start)
            self._runs[index] += 1
        try:
            yield session.get()
        finally:
            with self._lock:
                self._runs[index] -= 1

    def forget_runs(self) -> None:
        self._runs, self._lock = [0] * len(self._sessions), threading.Lock()


_living_halves = weakref.WeakSet[HalfSessions]()
_living = weakref.WeakSet[ForkSafeSession]()


def _abandon_sessions() -> None:
    for session in _living:
        session.abandon()
    for halves in _living_halves:
        halves.forget_runs()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_sessions)
