"""Numerical kernels and layers in plain torch.

They take batches, work on the input's device, and raise `ScdError` for bad arguments. The MODWPT, its images,
OMP, the Hadamard transforms, the SVM, the tanh network, the Teager-Kaiser operator and the Gaussian transfer
entropy pass gradients. The forward MODWPT, its images, OMP, the Hadamard magnitudes and the classifiers
export to ONNX. The MODWPT, its images, OMP and the Hadamard transforms take any leading dimensions, and
`torch.compile` captures them whole, forward and backward.

Results are in at least float32, and autocast is suspended, except in `TanhNetwork`. OMP, the kNN and SVM
distances and the entropies work in float64 inside. On the CPU, OMP, k-SVD, sample entropy and `lcd` run numba
kernels, which compile on first use. Other devices use torch, except that `lcd` copies to the CPU and back.
"""

from scd_dl.nn.classifiers import KNN, SVM, FourierSVM
from scd_dl.nn.decomposition import lcd
from scd_dl.nn.dictionary import KSVDStep, initial_dictionary, ksvd, ksvd_step
from scd_dl.nn.entropy import sample_entropy, surrogate_transfer_entropy, transfer_entropy
from scd_dl.nn.hadamard import CSSCHT, HT, NCHT
from scd_dl.nn.image import BandImage
from scd_dl.nn.marquardt import LevenbergMarquardt, TanhNetwork
from scd_dl.nn.modwpt import MODWPT
from scd_dl.nn.pursuit import omp, omp_sparse
from scd_dl.nn.teager import teager_amplitude_frequency, teager_energy

__all__ = [
    "CSSCHT",
    "HT",
    "KNN",
    "MODWPT",
    "NCHT",
    "SVM",
    "BandImage",
    "FourierSVM",
    "KSVDStep",
    "LevenbergMarquardt",
    "TanhNetwork",
    "initial_dictionary",
    "ksvd",
    "ksvd_step",
    "lcd",
    "omp",
    "omp_sparse",
    "sample_entropy",
    "surrogate_transfer_entropy",
    "teager_amplitude_frequency",
    "teager_energy",
    "transfer_entropy",
]
