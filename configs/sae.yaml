# The stacked autoencoder on images of log band energy. See docs/methods/sae.md.
model:
  class_path: StackedAutoencoder
  init_args:
    hidden: [300, 175]
    epochs: [5, 10, 10, 15]
    scaling: band
    roll: true
    top_hz: 48
data:
  inputs:
    class_path: ImageInputs
    init_args:
      kind: log_energy
      size: 128
