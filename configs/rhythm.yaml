# The shipped model for beat times. Train it on mvtdb and day-long beats. See docs/methods/rhythm.md.
model:
  class_path: RhythmClassifier
data:
  inputs:
    class_path: RhythmInputs
  selection:
    horizon_min: 30
    baseline_min: [61, 2880]
    context_min: 60
    control_minutes: null
    lead_s: 30
  batch_size: 8192
