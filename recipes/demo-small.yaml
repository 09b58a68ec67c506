# The bundled `demo-small` model. Write its scenes as for `demo.yaml`, and train it with --arch size=small.
description: Vehicles in synthetic eight-band scenes, at the small size. For the demo only; it has seen no real imagery.
path: ${FRESSDET_DEMO_DATA}
train: images/train
val: images/val
channels: 8
names: [car, decoy, truck, bus]
recipe:
  epochs: 2.5
  batch: 8
  crops: [128]
  learning_rate: 0.004
  final_learning_rate: 0.00004
  weight_decay: 0.02
  warmup_epochs: 0.15
  flip: true
  validations: 3
