# Time to sudden death from the ECG and any covariates. See docs/methods/survival.md.
model:
  class_path: SurvivalNetwork
  init_args:
    horizon_days: 1460
data:
  inputs:
    class_path: LeadInputs
    init_args:
      leads: [any]
      fs: 128
      window_s: 10
      strict: true
  follow_up: true
  batch_size: 32
trainer:
  max_epochs: 15  # For a backbone that is trained.
