# Learned filters, the CS-SCHT and class dictionaries, trained together. See docs/methods/endtoend.md.
model:
  class_path: EndToEndClassifier
  init_args:
    front_end: true
    transform: csscht  # or ncht, ht, none
    head: dictionaries  # or linear
    members: 3
    epochs: 4
    onset_weight: 3
data:
  inputs:
    class_path: BeatInputs
    init_args:
      length: 256
      before: 128
      band_hz: [0.5, 40]
  views: 3
  batch_size: 32
