"""CUDA kernels for SpectralWarp and HardRouting, and their ahead-of-time TensorRT plugins."""
