# Velazquez-Gonzalez et al. (2021): the dictionary with the smallest coefficient sum wins.
model:
  class_path: SparseDictionaries
  init_args:
    n_atoms: 256
    max_atoms: 32
    tolerance: 0.05
    error: relative
    rule: coefficient_sum
    init: random
    ksvd_epochs: 20
data:
  inputs:
    class_path: BeatInputs
    init_args:
      cut: interval
      upright: false
  selection:
    minutes: [5, 10, 15, 20, 25, 30]
    control_minutes: 1
