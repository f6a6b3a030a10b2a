"""The network of each packaged method in plain torch, built from the settings in its card.

Tasks build their networks here too, so a model file can be opened without Lightning. A setting that was
added after a release needs a default that gives the released network.
"""

from collections.abc import Callable

from torch import nn

from scd_dl.models.csscht import hadamard_classifier
from scd_dl.models.endtoend import end_to_end_classifier
from scd_dl.models.fusion import fusion_classifier
from scd_dl.models.hrv import hrv_classifier
from scd_dl.models.linear import weighted_sum
from scd_dl.models.resnet import resnet_classifier
from scd_dl.models.sae import stacked_autoencoder
from scd_dl.models.sparse import sparse_dictionaries
from scd_dl.models.survival import survival_network
from scd_dl.models.transfer import transfer_classifier

# By the name of the task's class. Each takes that class's arguments.
NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "StackedAutoencoder": stacked_autoencoder,
    "SparseDictionaries": sparse_dictionaries,
    "HadamardClassifier": hadamard_classifier,
    "EndToEndClassifier": end_to_end_classifier,
    "HRVClassifier": hrv_classifier,
    "FusionClassifier": fusion_classifier,
    "TransferClassifier": transfer_classifier,
    "TrendClassifier": weighted_sum,
    "RhythmClassifier": weighted_sum,
    "ResNetClassifier": resnet_classifier,
    "CoxRegression": nn.Identity,
    "SurvivalNetwork": survival_network,
}
