# The first of the two runs that make `vessels`: radar ships, of which there are many, shrunk to the size of Sentinel-2's.
# Train it --from thermal --minutes 45.
path: ${FRESSDET_DATA}/ships
train: images/train
val: images/val
channels: 1
names: [ship]
recipe:
  batch: 6
  crops: [64, 96, 128]
  zoom: 0.4
  object_share: 0.7
  revisit: 0.3
  optimiser: muon
  learning_rate: 0.003
  final_learning_rate: 0.0003
  weight_decay: 0.05
  warmup_epochs: 1
  class_loss: 1
  flip: true
  rotate: 0.7
  scale: 0.4
  gain: 0.3
  offset: 0.35
  gamma: 0.4
  paste: 2
  validations: 1
