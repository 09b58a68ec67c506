"""The network's heavy layers as native kernels with their own gradients, for training on a CPU.

Inside `library.native_kernels()` a layer hands its work to `chain` or `functions`, if its tensors suit the kernel.
Everywhere else it runs its plain PyTorch form, which defines what the kernel must compute.
"""
