"""One LightningModule a method, over the small base `Task`."""

from scd_dl.tasks.base import Task
from scd_dl.tasks.encoder import EncoderTask
from scd_dl.tasks.endtoend import EndToEndClassifier
from scd_dl.tasks.experiment import Experiment
from scd_dl.tasks.fusion import FusionClassifier
from scd_dl.tasks.heads import HadamardClassifier, HRVClassifier
from scd_dl.tasks.rhythm import RhythmClassifier
from scd_dl.tasks.sae import StackedAutoencoder
from scd_dl.tasks.sparse import SparseDictionaries
from scd_dl.tasks.staged import StagedTask
from scd_dl.tasks.transfer import TransferClassifier
from scd_dl.tasks.trend import TrendClassifier

__all__ = [
    "EncoderTask",
    "EndToEndClassifier",
    "Experiment",
    "FusionClassifier",
    "HRVClassifier",
    "HadamardClassifier",
    "RhythmClassifier",
    "SparseDictionaries",
    "StackedAutoencoder",
    "StagedTask",
    "Task",
    "TransferClassifier",
    "TrendClassifier",
]
