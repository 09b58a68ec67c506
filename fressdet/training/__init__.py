"""The trainer. Only this package and `fressdet.network` need PyTorch."""
