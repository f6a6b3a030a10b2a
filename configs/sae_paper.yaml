# Centeno-Bautista et al. (2025): the grey of a turbo-coloured MODWPT plot, unfiltered.
model:
  class_path: StackedAutoencoder
  init_args:
    hidden: [300, 175]
    epochs: [30, 15, 10, 15]
    lr: [2.5e-5, 3.0e-2, 5.0e-2, 2.5e-5]
    weight_decay: 1.0e-5
    decoder_gain: 2000
    start_sparse: true
    anneal: true
data:
  inputs:
    class_path: ImageInputs
    init_args:
      kind: turbo
      size: 128
