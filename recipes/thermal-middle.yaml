# The second of the runs that make `thermal`. Train it --from a run of thermal-start.yaml.
path: ${FRESSDET_DATA}/thermal
train: images/train
val: images/val
channels: 1
band_names: [thermal]
names: [person, bicycle, vehicle]
aliases: {Car: vehicle, OtherVehicle: vehicle}
ignore: [DontCare]
recipe:
  epochs: 3.5
  batch: 3
  crops: [128, 192, 256]
  object_share: 0.6
  revisit: 0.25
  optimiser: muon
  learning_rate: 0.0028
  final_learning_rate: 0.00002
  weight_decay: 0.05
  warmup_epochs: 0.05
  class_loss: 1
  flip: true
  rotate: 0.2 # most people are labelled upright
  scale: 0.65 # the flights are from 60 to 130 m high
  invert: 0.3 # a parked bicycle is colder than the ground at one hour, and warmer at another
  gain: 0.25
  offset: 0.6
  gamma: 0.5
  jpeg: 0.1
  paste: 2
  collage_until: 0.3
  validations: 1 # the validation day is unlike the others, so it should not choose the model
  seed: 1 # so that the crops are not those of the first run
