"""Labelled imagery: dataset files, label formats and what they hold."""
