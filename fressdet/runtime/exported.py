"""What an exported file promises, for its writer and its readers."""

FORMAT_VERSION = 2
IMAGE_INPUT = "image"
THRESHOLD_INPUT = "threshold"
