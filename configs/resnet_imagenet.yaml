# An ImageNet network on the MODWPT image of each lead. It needs the `timm` extra, and downloads 47 MB.
model:
  class_path: ResNetClassifier
  init_args:
    backbone: timm/resnet18.a1_in1k
    front_end: signed_image
data:
  inputs:
    class_path: LeadInputs
  batch_size: 32
trainer:
  max_epochs: 20
