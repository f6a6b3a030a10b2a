# All heart-rate-variability features, pre-onset against controls. See docs/methods/hrv.md.
model:
  class_path: HRVClassifier
data:
  inputs:
    class_path: HRVInputs
