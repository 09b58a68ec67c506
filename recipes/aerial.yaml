# The `aerial` model: iSAID tiles and empty ground, as make_aerial_data.py prepares them.
#
# It is trained in stages on one core, each --from the one before and with a --seed of its own, until a stage gains under 0.5 AP.
#   1. --arch size=small --minutes 35             with no empty ground, since this model helped to choose that
#   2. --arch size=fine --minutes 15 --seed 1
#   3. --epochs 0.7 --seed 2                      80 minutes
#   4. --epochs 0.24 --seed 3                     27 minutes
#   5. --minutes 134 --seed 4                     11,303 steps, which gained 3.7 AP
#   6. --minutes 119 --seed 5                     9,988 steps, which gained 0.7 AP
#   7. --minutes 148 --seed 6                     6,343 steps, which gained 3.1 AP
#   8. --minutes 111 --seed 7                     5,136 steps, which gained 2.1 AP
#   9. --minutes 125 --seed 8                     8,488 steps, which gained 0.8 AP
#  10. --minutes 130 --seed 9                     8,287 steps, which gained 0.9 AP
#  11. --minutes 130 --seed 10                    7,513 steps, which gained 0.3 AP
# Stages 1 to 6 had batch 2 and a rate of 0.003, and stage 7 had batch 4 and 0.002.
#
# Given the second stage's time, the small size had the higher AP (31.2 against 29.4), and the fine size was better on cars
# (19.1 against 14.9) and in F-score (0.62 against 0.59). Cars are what most users count, so it goes on as fine.
description: >-
  Cars, trucks, boats, planes, storage tanks and pools in colour imagery. Trained on iSAID (Zamir et al., 2019), which
  labels DOTA (Xia et al., 2018), as tiled by Marko Mihajlovic, and on RSSCN7 (Zou et al., 2015).
path: ${FRESSDET_DATA}/aerial
train: [images/train, images/empty-train]
val: images/val
test: images/empty-val
channels: 3
band_names: [red, green, blue]
names: [car, truck, boat, plane, tank, pool]
ignore: [unclear]
terms: Academic, non-commercial use only (CC BY-NC 4.0, and DOTA's terms).
pixel_sizes: [0.12, 0.4] # it learns from 3 to 60 cm, and is best here
lengths: {car: [2.2, 8], truck: [4, 30], boat: [2, 450], plane: [4, 95], tank: [2, 130], pool: [2.5, 120]}
alike: [[car, truck]]
recipe:
  batch: 8
  crops: [160, 192, 256, 192, 256, 384]
  object_share: 0.7
  balance: true
  revisit: 0.1
  revisit_background: true
  optimiser: muon
  learning_rate: 0.0012
  final_learning_rate: 0.00003
  weight_decay: 0.05
  warmup_epochs: 0.01
  class_loss: 1.5
  flip: true
  rotate: 0.6
  scale: 0.35
  enlarge: 5
  gain: 0.35
  offset: 0.4
  gamma: 0.5
  colour: 0.6
  haze: 0.15
  shadow: 0.25
  blur: 0.5
  noise: 0.5
  markings: 0.25
  jpeg: 0.2
  mosaic: 0.25
  validations: 1
