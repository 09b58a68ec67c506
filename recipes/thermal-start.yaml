# The first of the runs that make `thermal`. Train it with --arch size=small.
path: ${FRESSDET_DATA}/thermal
train: images/train
val: images/val
channels: 1
band_names: [thermal]
names: [person, bicycle, vehicle]
aliases: {Car: vehicle, OtherVehicle: vehicle}
ignore: [DontCare]
recipe:
  epochs: 6.5
  batch: 3
  crops: [128, 192, 256]
  object_share: 0.6
  revisit: 0.25
  optimiser: muon
  learning_rate: 0.0033
  final_learning_rate: 0.00002
  weight_decay: 0.05
  warmup_epochs: 0.05
  class_loss: 1
  flip: true
  rotate: 0.2
  scale: 0.55
  gain: 0.25
  offset: 0.6
  gamma: 0.5
  jpeg: 0.1
  paste: 2
  collage_until: 0.4
  validations: 1
