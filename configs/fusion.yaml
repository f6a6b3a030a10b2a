# Band energies and rhythm. Train it on a cohort with heart patients among the controls. See docs/methods/fusion.md.
model:
  class_path: FusionClassifier
  init_args:
    parts: [bands, swing, rhythm]
data:
  inputs:
    class_path: FusionInputs
  views: 5
  batch_size: 256
