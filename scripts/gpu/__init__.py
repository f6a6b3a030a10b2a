"""The parts of scripts/check_gpu.py. The tests and scripts/benchmark.py take their cases from here too."""
