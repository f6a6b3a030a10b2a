# The default model: classifiers on the features of encoder-v2. See docs/methods/transfer.md.
model:
  class_path: TransferClassifier
data:
  inputs:
    class_path: TransferInputs
    init_args:
      encoder: encoder-v2
  selection:
    lead_s: 60
    control_minutes: 15
  views: 2
  batch_size: 4096
