# The first ECG encoder: beats, their kind, ventricular rhythms and signal quality. See docs/encoder.md.
# This is a schedule of a few minutes.
model:
  class_path: EncoderTask
  init_args:
    pretrain_epochs: 1
    epochs: 7
data:
  class_path: StripData
  init_args:
    strips: 3200
    simulated: 900
