version: 1
description: Every key of the first version.
path: .
train: [a, b.txt]
val: c
test: d
images: images/{}_co.png
labels: {train: e, val: f.json}
format: vedai
names: {0: car, 1: bus}
nc: 2
aliases: {1: car, "*": null}
channels: 2
bands: [2, nir]
band_names: [red, nir]
axes: band,col,row
companions: [_co=_ir]
point_size: 8
point_radius: 6 m
recipe: {
  epochs: 2, batch: 3, crops: [64, 128], object_share: 0.4, learning_rate: 0.002, final_learning_rate: 0.001,
  momentum: 0.9, weight_decay: 0.01, warmup_epochs: 1, box_loss: 1, class_loss: 2, sides_loss: 3, warp_rate: 0.5,
  flip: true, rotate: 0.1, scale: 0.2, gain: 0.3, zoom: 2, iou: 0.4, validations: 5, seed: 6,
}
