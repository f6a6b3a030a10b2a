# All heart-rate-variability features, pre-onset against controls. See docs/methods/hrv.md.
model:
  class_path: HRVClassifier
  init_args:
    head: fourier  # or svm, which keeps training windows
data:
  inputs:
    class_path: HRVInputs
