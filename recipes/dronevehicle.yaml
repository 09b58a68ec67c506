# DroneVehicle as it is distributed, with the paper's settings. Set DATASET to its folder.
path: ${DATASET}
train: train/trainimg
val: val/valimg
test: test/testimg
companions: [img/=imgr/]
labels: "{split}/{split}labelr" # the infrared images' labels
channels: 4
band_names: [red, green, blue, thermal]
names: [car, truck, bus, van, freight car]
aliases: {feright car: freight car, feright: freight car, truvk: truck, "*": null}
point_size: 32 # for the few objects that have only a point
recipe: {epochs: 200, batch: 16, crops: 640, warp_rate: 1} # as wide as the picture inside its white border
