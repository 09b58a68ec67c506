# VEDAI as it is distributed, with the paper's settings. Set DATASET to its folder.
path: ${DATASET}
train: Annotations512/fold01.txt
val: Annotations512/fold01test.txt
images: Vehicules512/{}_co.png
companions: [_co=_ir]
labels: Annotations512/annotation512.txt
format: vedai
channels: 4
band_names: [red, green, blue, nir]
names: [car, truck, tractor, camper, van, other, pickup, boat, plane]
aliases: {1: car, 2: truck, 4: tractor, 5: camper, 9: van, 10: other, 11: pickup, 23: boat, 31: plane, 7: null, 8: null}
point_size: 20 # for the few lines that have no corners
recipe: {epochs: 200, batch: 16, crops: whole, zoom: 1.25, warp_rate: 1} # 512x512 enters as 640x640
