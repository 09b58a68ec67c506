"""The paper's variants, in PyTorch. Each takes the place of one part of the default network."""
