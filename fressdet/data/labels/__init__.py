"""Label formats. Each reader adds an image's objects, or what is wrong with them, to a `Collector`."""
