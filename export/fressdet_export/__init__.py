"""Folds a checkpoint into ONNX, checks the result against it, and builds TensorRT engines. Needs no PyTorch."""
