# A residual network, or any other backbone, on several leads. See docs/methods/resnet.md.
model:
  class_path: ResNetClassifier
data:
  inputs:
    class_path: LeadInputs
    init_args:
      fs: 100
      window_s: 10
  batch_size: 32
trainer:
  max_epochs: 40
