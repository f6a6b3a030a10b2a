# Dorostghol et al. (2024): segment 4 (20 to 15 minutes before onset) against the same patient's segment 5.
model:
  class_path: HRVClassifier
  init_args:
    features: [te_4_1, sampen_4, change_te_4_1, change_sampen_4]
    kernel: rbf
    gamma: 3.125  # sigma = 0.4
data:
  inputs:
    class_path: HRVInputs
  selection:
    minutes: [20]
    baseline_min: [25, 25]
    controls: []
