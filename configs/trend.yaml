# From beat times and the patient's own past: is onset within 30 minutes? See docs/methods/trend.md.
model:
  class_path: TrendClassifier
data:
  inputs:
    class_path: TrendInputs
  selection:
    horizon_min: 30
    baseline_min: [61, 2880]
    context_min: 60
    control_minutes: null
  batch_size: 8192
