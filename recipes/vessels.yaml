# The bundled `vessels` model: ten harbours, as make_vessels_data.py prepares them.
# Train it --from a run of vessels-start.yaml.
# Labels are so few that it learns from every port. Its val figures flatter it; benchmarks/learning/ports.py gives fair ones.
description: >-
  Vessels in Sentinel-2 L2A imagery. Trained on sen2ships (ShipDetectionExperts, MIT), which contains modified
  Copernicus Sentinel data.
path: ${FRESSDET_DATA}
train: vessels-pasted
val: vessels/images/val
channels: 4
band_names: [B03, B04, B08, B11]
reflectance: 10000
names: [vessel]
ignore: [unclear]
recipe:
  epochs: 4
  batch: 6
  crops: [64, 96, 128]
  zoom: 1 # or it would keep the start's
  object_share: 0.6
  revisit: 0.3
  revisit_background: true # surf is rare, and looks like a vessel
  optimiser: muon
  learning_rate: 0.003
  final_learning_rate: 0.00003
  weight_decay: 0.05
  warmup_epochs: 0.4
  class_loss: 1
  flip: true
  rotate: 0.8
  scale: 0.35
  gain: 0.35
  offset: 0.5
  gamma: 0.2
  haze: 0.2
  blur: 0.2
  validations: 1
