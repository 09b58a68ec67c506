"""The custom ops, each defined by a body of standard ONNX: its reference and its fallback.

A feature is (batch, rows, cols, slot, channel). Pointwise taps are (offset, in, out). Depthwise
kernels are a convolution's, already turned for each slot. Every batch norm is folded in.

Exported files carry these bodies, and the native kernels go by name. So an op's inputs and
meaning never change: a new meaning takes a new name.
"""
