"""Numerical kernels and layers in plain torch."""

from scd_dl._compat import old_names
from scd_dl.nn.classifiers import KNN, SVM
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
    "EndToEndNetwork",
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
__getattr__ = old_names(__name__)
