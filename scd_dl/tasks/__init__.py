"""One LightningModule a method, over the small base `BaseTask`."""

from scd_dl._compat import old_names
from scd_dl._compat.tasks import keep_released_members
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.cox import CoxRegression
from scd_dl.tasks.csscht import HadamardClassifier
from scd_dl.tasks.encoder import EncoderTask
from scd_dl.tasks.endtoend import EndToEndClassifier
from scd_dl.tasks.fusion import FusionClassifier
from scd_dl.tasks.hrv import HRVClassifier
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.resnet import ResNetClassifier
from scd_dl.tasks.rhythm import RhythmClassifier
from scd_dl.tasks.sae import StackedAutoencoder
from scd_dl.tasks.scheduled import ScheduledTask
from scd_dl.tasks.sparse import SparseDictionaries
from scd_dl.tasks.stages import MultiStageTask
from scd_dl.tasks.survival import SurvivalNetwork
from scd_dl.tasks.transfer import TransferClassifier
from scd_dl.tasks.trend import TrendClassifier

__all__ = [
    "BaseTask",
    "CoxRegression",
    "EncoderTask",
    "EndToEndClassifier",
    "Experiment",
    "FusionClassifier",
    "HRVClassifier",
    "HadamardClassifier",
    "MultiStageTask",
    "OneShotTask",
    "ResNetClassifier",
    "RhythmClassifier",
    "ScheduledTask",
    "SparseDictionaries",
    "StackedAutoencoder",
    "StagedTask",
    "SurvivalNetwork",
    "Task",
    "TransferClassifier",
    "TrendClassifier",
]
__getattr__ = old_names(__name__)
keep_released_members()
