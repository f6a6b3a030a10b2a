# Class dictionaries, fine-tuned through the differentiable OMP. See docs/methods/sparse.md.
model:
  class_path: SparseDictionaries
  init_args:
    n_atoms: 32
    max_atoms: 4
    tolerance: null
    rule: residual
    init: data
    ksvd_epochs: 10
    finetune_epochs: 5
data:
  inputs:
    class_path: BeatInputs
    init_args:
      cut: centred
      band_hz: [0.5, 40]
  batch_size: 32
