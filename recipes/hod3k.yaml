# HOD3K, with the paper's settings. Set DATASET to its folder.
# The raw files' format is not confirmed, so this takes 16-band cubes (TIFF, ENVI or .npy) and YOLO labels.
path: ${DATASET}
train: images/train
val: images/val
test: images/test
channels: 16
names: [people, bike, car]
recipe: {epochs: 14, batch: 8, crops: whole, zoom: 2, warp_rate: 1} # 512x256 enters as 1024x512
