"""Stand-ins for TensorRT and PyCUDA that run the plan, an ONNX file, on the CPU.

They hold our code to the rules that the real ones document: a current context on the calling thread,
pinned memory for asynchronous copies, and no result before the stream is synchronised. They prove nothing of a GPU.
"""

import enum
import sys
import threading
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import onnx
import onnxruntime


class SimulatedGpu:
    def __init__(self, monkeypatch):
        self.memory, self.pinned, self.streams = {}, [], []
        self.capability, self.plugins_found, self.distortion = (8, 6), True, 1.0
        self._thread = threading.local()
        context = SimpleNamespace(push=lambda: self._push(1), pop=lambda: self._push(-1))
        device = SimpleNamespace(
            retain_primary_context=lambda: context, name=lambda: "Simulated", compute_capability=lambda: self.capability
        )
        self.cuda = SimpleNamespace(
            Error=OSError,
            init=Mock(),
            Device=lambda _: device,
            Context=context,
            Stream=self._stream,
            pagelocked_empty=self._pin,
            mem_alloc=self._allocate,
            memcpy_htod_async=lambda address, host, stream: self._copy(
                host, stream, self.memory[address][: host.size], host
            ),
            memcpy_dtoh_async=lambda host, address, stream: self._copy(
                host, stream, host, self.memory[address][: host.size]
            ),
        )
        self.config = Mock()
        self.config.get_timing_cache().serialize.return_value = b"timings"
        self.builder = Mock(
            create_builder_config=lambda: self.config, build_serialized_network=lambda network, _: network.model
        )
        self.tensorrt = SimpleNamespace(
            __version__="10.13.0",
            Logger=Mock(),
            Builder=lambda _: self.builder,
            BuilderFlag=Mock(),
            OnnxParser=self._parser,
            NetworkDefinitionCreationFlag=enum.IntEnum("Flag", {"STRONGLY_TYPED": 1}),
            Runtime=lambda _: SimpleNamespace(deserialize_cuda_engine=self._engine),
        )
        for name, module in (
            ("tensorrt", self.tensorrt),
            ("pycuda.driver", self.cuda),
            ("fressdet_trt.plugins", Mock()),
        ):
            monkeypatch.setitem(sys.modules, name, module)

    @property
    def depth(self):
        return getattr(self._thread, "depth", 0)

    def _push(self, change):
        self._thread.depth = self.depth + change

    def _stream(self):
        queue = []

        def synchronize():
            assert self.depth
            while queue:
                queue.pop(0)()

        self.streams.append(SimpleNamespace(handle=len(self.streams), queue=queue, synchronize=synchronize))
        return self.streams[-1]

    def _pin(self, size, dtype):
        assert self.depth
        self.pinned.append(np.empty(size, dtype))
        return self.pinned[-1]

    def _allocate(self, size):
        assert self.depth
        self.memory[len(self.memory) + 1] = np.empty(size // 4, np.float32)
        return len(self.memory)

    def _copy(self, host, stream, target, source):
        assert self.depth and any(host.base is block for block in self.pinned)
        stream.queue.append(lambda: np.copyto(target, source))

    def _parser(self, network, _logger):
        def parse(model):
            asking = [
                node
                for node in onnx.load_from_string(model).graph.node
                if any(a.name == "plugin_namespace" for a in node.attribute)
            ]
            network.model, network.num_layers = model, len(asking) * self.plugins_found
            network.get_layer().type.name = "PLUGIN_V3"
            return True

        return SimpleNamespace(parse=parse)

    def _engine(self, plan):
        assert self.depth
        session, addresses, shapes = onnxruntime.InferenceSession(plan), {}, {}

        def compute():
            image = self.memory[addresses["image"]][: np.prod(shapes["image"])].reshape(shapes["image"])
            for output, values in zip(session.get_outputs(), session.run(None, {"image": image}), strict=True):
                self.memory[addresses[output.name]][: values.size] = values.ravel() * self.distortion

        context = SimpleNamespace(
            set_tensor_address=lambda name, address: addresses.update({name: address}) or True,
            set_input_shape=lambda name, shape: shapes.update({name: shape}) or True,
            execute_async_v3=lambda handle: self.streams[handle].queue.append(compute) or self.depth > 0,
        )
        return SimpleNamespace(create_execution_context=lambda: context)
