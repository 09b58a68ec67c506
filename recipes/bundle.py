"""Stores a trained model under a bundled name, in float16: python recipes/bundle.py RUN NAME"""

import sys

from fressdet.model.checkpoint import Checkpoint, save_checkpoint
from fressdet.model.locate import bundled_file, open_checkpoint

if __name__ == "__main__":
    trained = open_checkpoint(sys.argv[1])
    # The probe tile is a piece of the dataset, which is not ours to pass on.
    save_checkpoint(Checkpoint(trained.spec, trained.weights), bundled_file(sys.argv[2]), half=True)
