"""What a model is, and how it is stored. Nothing here needs PyTorch."""
