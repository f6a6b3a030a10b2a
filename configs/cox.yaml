# Cause-specific Cox regression on covariates, with no recordings. See docs/methods/survival.md.
model:
  class_path: CoxRegression
  init_args:
    horizon_days: 1460
data:
  inputs:
    class_path: NoInputs
  follow_up: true
  batch_size: 4096
