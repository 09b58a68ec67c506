version: 2
description: The keys that the second version added.
train: ortho.tif
val: 0.2
labels: survey.gpkg
area: done.gpkg
class_field: type
names: [car, bus]
ignore: [unsure]
nodata: -9999
reflectance: 10000
