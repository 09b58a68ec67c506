# The bundled `demo` model. Write its scenes first: python recipes/make_demo_data.py "$FRESSDET_DEMO_DATA"
description: Vehicles in synthetic eight-band scenes. For the demo only; it has seen no real imagery.
path: ${FRESSDET_DEMO_DATA}
train: images/train
val: images/val
channels: 8
names: [car, decoy, truck, bus]
recipe:
  epochs: 3
  batch: 2
  crops: [128, 256]
  learning_rate: 0.004
  final_learning_rate: 0.00004
  warp_rate: 1
  weight_decay: 0.02
  warmup_epochs: 0.2
  flip: true
  validations: 3
