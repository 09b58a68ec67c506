# LLVIP as it is distributed, with the paper's settings. Set DATASET to its folder.
path: ${DATASET}
train: visible/train
val: visible/test # it has no validation split
test: visible/test
companions: [visible/=infrared/]
labels: Annotations
channels: 4
band_names: [red, green, blue, thermal]
names: [person]
recipe: {epochs: 20, batch: 4, crops: whole, warp_rate: 1}
