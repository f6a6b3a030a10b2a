# Goes after a method's config:  scd-dl fit --config sae --config gpu
trainer:
  accelerator: cuda
  precision: bf16-mixed  # Use 32-true on GPUs older than Ampere.
