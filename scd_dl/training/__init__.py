"""Running a fit: reading a config, the folders of runs, and their checkpoints."""
