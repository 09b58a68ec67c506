# The bundled `ships` model: SSDD's official training set, split into train and val. Train it with --arch size=small.
description: >-
  Ships in radar amplitude imagery. Trained on SSDD (Zhang, Zhang, Li, Xu et al., Remote Sensing 13(18), 2021).
path: ${FRESSDET_DATA}/ships
train: images/train
val: images/val
channels: 1
names: [ship]
recipe:
  epochs: 20
  batch: 3
  crops: [128, 192, 256]
  object_share: 0.7
  revisit: 0.25
  optimiser: muon
  learning_rate: 0.0035
  final_learning_rate: 0.00003
  weight_decay: 0.05
  warmup_epochs: 0.2
  class_loss: 1
  flip: true
  rotate: 0.5
  scale: 0.4
  gain: 0.3
  offset: 0.35
  gamma: 0.4
  jpeg: 0.1
  paste: 2
  collage_until: 0.6
  validations: 5
