# The bundled `trees` model: a point on every tree in 60 cm NAIP imagery.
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
  epochs: 2.5
  batch: 3
  crops: [128, 192]
  zoom: 2 # crowns stand about 10 px apart, and the finest stride is 8
  iou: 0.3
  object_share: 0.5
  learning_rate: 0.003
  final_learning_rate: 0.00003
  class_loss: 3 # a point says that a tree is there, and little about its box
  weight_decay: 0.05
  warmup_epochs: 0.1
  flip: true
  gain: 0.15
  validations: 3
