# Centeno-Bautista et al. (2025): the grey of a turbo-coloured MODWPT plot, unfiltered.
model:
  class_path: StackedAutoencoder
  init_args:
    hidden: [300, 175]
    epochs: [5, 10, 10, 30]
data:
  inputs:
    class_path: ImageInputs
    init_args:
      kind: turbo
      size: 128
