"""Oriented boxes in float64.

Pixel (0, 0) is the image's top-left corner. A box is centre x, centre y, width, height and angle.
Width is the long side. The angle is in radians in [-pi/2, pi/2), from +x (right) toward +y (down).
"""
