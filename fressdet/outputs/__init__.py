"""Detections as map layers, label files and pictures."""
