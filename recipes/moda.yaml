# MODA as it is distributed, with the paper's settings. Set DATASET to its folder.
path: ${DATASET}
train: train/images
val: test/images # it has no validation split
test: test/images
channels: 8
axes: band,col,row
names: [car, pedestrian, bike, awning-bike, van, truck, bus, tricycle]
recipe: {epochs: 20, batch: 8, crops: whole, warp_rate: 1}
