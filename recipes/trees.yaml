# The bundled `trees` model: a point on every tree in 60 cm NAIP imagery. It is trained in two stages.
#   1. --arch size=fine --epochs 55, from a run of trees-start.yaml, with batch 4 and a rate of 0.003
#   2. --seed 1, from that, keeping last.safetensors at its own best confidence
# The F-score has levelled off: with the same iou, the second stage gains 0.004.
description: >-
  Urban trees in four-band 60 cm NAIP imagery. Trained on the Southern California 2020 data of Ventura et al.,
  Int. J. Applied Earth Observation and Geoinformation 130, 2024 (CC BY 4.0).
path: ${FRESSDET_DATA}/trees
train: train.txt
val: val.txt
images: images/{}.tif
channels: 4
band_names: [red, green, blue, nir]
names: [tree]
point_size: 16
point_radius: 6 m
recipe:
  epochs: 130
  batch: 8
  crops: [96, 128, 160]
  zoom: 1 # or it would keep the start's
  iou: 0.35
  object_share: 0.5
  optimiser: muon
  learning_rate: 0.0014
  final_learning_rate: 0.00003
  weight_decay: 0.1
  warmup_epochs: 0.5
  class_loss: 3 # a point says that a tree is there, and little about its box
  flip: true
  rotate: 0.6
  scale: 0.25
  gain: 0.3
  offset: 0.4
  gamma: 0.3
  jpeg: 0.1
  blur: 0.15
  haze: 0.1
  noise: 0.15
  validations: 3
