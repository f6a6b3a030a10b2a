# Class dictionaries, fine-tuned through the differentiable OMP. See docs/methods/sparse.md.
model:
  class_path: SparseDictionaries
  init_args:
    n_atoms: 32
    max_atoms: 4
    tolerance: null
    rule: residual
    init: data
    ksvd_epochs: 5
    finetune_epochs: 2
    lr: 0.01
data:
  inputs:
    class_path: BeatInputs
    init_args:
      cut: centred
      length: 32
      before: 16
      extension: 32  # with named leads
      band_hz: [0.5, 30]
  views: 3
  batch_size: 32
