# As sae, but the training device augments raw windows and draws their images at each step. See docs/methods/sae.md.
model:
  class_path: StackedAutoencoder
  init_args:
    hidden: [300, 175]
    epochs: [50, 25, 10, 10]
    lr: [1.0e-4, 3.0e-2, 5.0e-2, 1.0e-4]
    weight_decay: 1.0e-5
    decoder_gain: 500
    start_sparse: true
    anneal: true
    scaling: band
    roll: true
    bands: 32
    top_hz: 48
    image: {kind: log_energy, size: 128, align: true}
    rerecord: 1.0
data:
  inputs:
    class_path: WaveformInputs
