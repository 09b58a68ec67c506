"""Trains and runs YOLO11n-obb for `accuracy.py`, which starts this in the peer's environment.

It writes `result.json`: the steps taken, and each scene's boxes as x, y, width, height, angle, score and class.
"""

import json
import os
import sys
import time
from pathlib import Path

os.environ |= {"YOLO_OFFLINE": "1", "OMP_NUM_THREADS": "1"}

import numpy as np
import PIL.Image
import PIL.ImageSequence
import torch
from ultralytics import YOLO

BATCH = 8
LEARNING_RATE = 0.002
WARMUP_STEPS = 100


class Schedule:
    """A linear decay over processor time. The peer's own moves once an epoch, by the clock on the wall."""

    def __init__(self, minutes: float) -> None:
        self.seconds, self.started, self.steps = 60 * minutes, 0.0, 0

    def before_step(self, trainer) -> None:
        torch.set_num_threads(1)
        self.started = self.started or time.process_time()
        self.steps += 1
        progress = min((time.process_time() - self.started) / self.seconds, 1)
        for group in trainer.optimizer.param_groups:
            group["lr"] = LEARNING_RATE * (1 - 0.99 * progress) * min(self.steps / WARMUP_STEPS, 1)
        trainer.stop = progress == 1


def train(folder: Path, settings: dict) -> tuple[YOLO, int]:
    model, schedule = YOLO("yolo11n-obb.yaml"), Schedule(settings["minutes"])
    model.add_callback("on_train_batch_start", schedule.before_step)
    model.train(
        data=str(folder / "data.yaml"),
        project=str(folder.resolve()),
        name="run",
        exist_ok=True,
        pretrained=False,
        device="cpu",
        workers=0,
        cache="ram",
        imgsz=settings["tile"],
        batch=BATCH,
        nbs=BATCH,  # by default it would gather 64 images for each step
        optimizer="AdamW",
        momentum=0.9,
        warmup_epochs=0,
        epochs=100_000,
        close_mosaic=0,
        flipud=0.5,
        degrees=180 * settings["turns"],
        scale=settings["scale"],
        amp=False,
        val=False,
        plots=False,
    )
    return YOLO(folder / "run" / "weights" / "last.pt"), schedule.steps


def detect(model: YOLO, path: Path, conf: float) -> list:
    pixels = np.dstack([np.array(page) for page in PIL.ImageSequence.Iterator(PIL.Image.open(path))])
    (result,) = model.predict(pixels, imgsz=pixels.shape[:2], conf=conf, iou=0.9, max_det=10_000, verbose=False)
    return torch.column_stack([result.obb.xywhr, result.obb.conf, result.obb.cls]).tolist()


def main(folder: Path, settings: dict) -> None:
    model, steps = train(folder, settings)
    found = {path.name: detect(model, path, settings["conf"]) for path in (folder / "scenes").iterdir()}
    (folder / "result.json").write_text(json.dumps({"steps": steps, "found": found}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
