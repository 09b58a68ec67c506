"""FressDet in PyTorch.

A feature is shaped (batch, rows, cols, slot, channel). With channels last, a pointwise layer is one
matrix product and the norms need no copies. Turning the input a quarter counter-clockwise turns
each map likewise, and moves every slot on by one.
"""
