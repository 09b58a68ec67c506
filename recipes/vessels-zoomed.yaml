# The ten harbours as they are, for the small size with a zoom. The benchmarks compare networks on it.
path: ${FRESSDET_DATA}/vessels
train: [images/train, images/val]
val: images/val
channels: 4
band_names: [B03, B04, B08, B11]
reflectance: 10000
names: [vessel]
recipe:
  epochs: 13
  batch: 4
  crops: [128, 128, 192]
  zoom: 2 # most vessels are 7 px wide, and the finest stride is 8
  object_share: 0.6
  revisit: 0.3
  revisit_background: true # surf is rare, and looks like a vessel
  optimiser: muon
  learning_rate: 0.003
  final_learning_rate: 0.00003
  weight_decay: 0.05
  warmup_epochs: 0.5
  class_loss: 1
  flip: true
  rotate: 0.8
  scale: 0.5
  gain: 0.35
  offset: 0.5
  gamma: 0.2
  paste: 3
  validations: 1
