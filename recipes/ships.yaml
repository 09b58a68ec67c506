# The bundled `ships` model: SSDD's official training set, split into train and val.
description: >-
  Ships in radar amplitude imagery. Trained on SSDD (Zhang, Zhang, Li, Xu et al., Remote Sensing 13(18), 2021).
path: ${FRESSDET_DATA}/ships
train: images/train
val: images/val
channels: 1
names: [ship]
recipe:
  epochs: 9
  batch: 3
  crops: [128, 128, 192, 128, 256]
  object_share: 0.8
  learning_rate: 0.004
  final_learning_rate: 0.00004
  warp_rate: 1
  weight_decay: 0.02
  warmup_epochs: 0.3
  flip: true
  rotate: 0.4
  scale: 0.4
  gain: 0.25
  validations: 4
