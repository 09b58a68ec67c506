# The first of the two runs that make `trees`. Train it with --arch size=small.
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
  epochs: 9
  batch: 4
  crops: [128, 192]
  zoom: 2 # crowns stand about 10 px apart, and the finest stride is 8
  iou: 0.3
  object_share: 0.5
  optimiser: muon
  learning_rate: 0.003
  final_learning_rate: 0.00003
  weight_decay: 0.1
  warmup_epochs: 0.2
  class_loss: 3 # a point says that a tree is there, and little about its box
  flip: true
  rotate: 0.6
  scale: 0.25
  gain: 0.3
  offset: 0.4
  gamma: 0.3
  jpeg: 0.1
  validations: 9
