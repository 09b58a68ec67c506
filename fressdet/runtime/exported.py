"""What an exported file promises, for its writer and its readers."""

FORMAT_VERSION = 1
IMAGE_INPUT = "image"
THRESHOLD_INPUT = "threshold"
