# Classifiers on the features of the first pretrained encoder. See docs/methods/transfer.md.
model:
  class_path: TransferClassifier
data:
  inputs:
    class_path: TransferInputs
  selection:
    lead_s: 60
    control_minutes: 15
  views: 2
  batch_size: 4096
