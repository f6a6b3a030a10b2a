"""Model files: the card that describes a model, checkpoints and exports. Nothing here needs Lightning."""
