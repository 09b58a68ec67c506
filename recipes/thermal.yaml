# The bundled `thermal` model: HIT-UAV, split by day of flight. It is trained in two stages, each --from the run before.
#   1. --arch size=fine --epochs 3.5 --seed 2, from a run of thermal-middle.yaml, with batch 2, a rate of 0.003,
#      crops [96, 128, 192, 128, 256], paste 1.5 and collage_until 0.6
#   2. this file as it is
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
  epochs: 10
  batch: 6
  crops: [128, 192, 160, 256]
  object_share: 0.65
  balance: true
  revisit: 0.2
  revisit_background: true
  optimiser: muon
  learning_rate: 0.0016
  final_learning_rate: 0.00002
  weight_decay: 0.05
  warmup_epochs: 0.03
  class_loss: 1
  flip: true
  rotate: 0.3 # most people are labelled upright
  scale: 0.55 # the flights are from 60 to 130 m high
  invert: 0.3 # a parked bicycle is colder than the ground at one hour, and warmer at another
  gain: 0.25
  offset: 0.6
  gamma: 0.5
  jpeg: 0.1
  blur: 0.25
  noise: 0.2
  mosaic: 0.2
  validations: 1 # the validation day is unlike the others, so it should not choose the model
  seed: 3 # so that the crops are not those of the earlier runs
