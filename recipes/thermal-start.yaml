# The first of the two runs that make the bundled `thermal` model. Train it with --arch size=small.
# Pasted objects teach quickly. The rate stays high, since `thermal.yaml` goes on from here.
description: >-
  People, bicycles and vehicles in 8-bit thermal drone frames. Trained on HIT-UAV (Suo, Wang, Zhang, Chen, Zhou and Shi,
  Scientific Data 10, 227, 2023; CC BY 4.0).
path: ${FRESSDET_DATA}/thermal
train: images/train
val: images/val
channels: 1
band_names: [thermal]
names: [person, bicycle, vehicle]
aliases: {Car: vehicle, OtherVehicle: vehicle}
ignore: [DontCare]
recipe:
  epochs: 2.75
  batch: 3
  crops: [128, 192, 256]
  object_share: 0.75
  revisit: 0.2
  optimiser: muon
  learning_rate: 0.0035
  final_learning_rate: 0.002
  weight_decay: 0.05
  warmup_epochs: 0.05
  class_loss: 1
  flip: true
  rotate: 0.25 # most people are labelled upright
  scale: 0.7 # the flights are from 60 to 130 m high
  gain: 0.3
  offset: 0.6
  gamma: 0.5
  jpeg: 0.1
  paste: 2
  validations: 1
