"""Accuracy, measured through the deployed pipeline."""
