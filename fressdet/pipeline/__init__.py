"""From an image to detections: tile, run, decode, suppress, and join at the seams."""
