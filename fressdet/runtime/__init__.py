"""The backends that run an exported model."""
