"""Seeded synthetic eight-band scenes, for the demo and its model. They stand for no real sensor."""
