"""One LightningModule a method, over the small base `BaseTask`.

Every logger is given these values once an epoch, so that no step waits for the device:

- `train/loss` and `loss/STAGE` are the mean training loss, and `lr` is the rate of the epoch's last step.
- `val/loss` is the log loss of the windows' risks, with both classes weighted equally, or a stage's own loss
  until there is a classifier. `val/accuracy`, `val/sensitivity`, `val/specificity` and `val/auroc` follow.
- With targets, `val/loss`, `val/auroc`, `val/auprc` and `val/calibration_error` are means over them.
  `val_auroc/A` is that of the target A, and `val_mean_absolute_error/B` that of the value B.
- With follow-up, `val/loss`, `val/harrell_c`, `val/uno_c`, `val/auroc` and `val/brier` are per person.

An optimiser or a scheduler in the config replaces the task's own in every stage, and a scheduler is stepped
once an epoch. `Tuner.lr_find` tries the first stage that is trained by gradient. `16-true` and `bf16-true`
also round the scalers and the threshold, so prefer a mixed precision. A task that is fitted in one go refuses
an optimiser, a scheduler, clipping, accumulation, `lr_find` and true half precision.
"""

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
    "SurvivalNetwork",
    "TransferClassifier",
    "TrendClassifier",
]
