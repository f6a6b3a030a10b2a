"""Where the modules and names of earlier releases are now. Every path is within `scd_dl`."""

# A module that moved whole.
_MOVED = {
    "data.cohort": "cohorts.cohort",
    "data.databases": "cohorts.databases",
    "data.members": "cohorts.members",
    "data.naming": "cohorts.opening",
    "data.people": "cohorts.identities",
    "data.selection": "cohorts.selection",
    "data.splits": "cohorts.splits",
    "data.augment": "data.transforms",
    "data.code": "data.source_hash",
    "data.encoders": "data.pretrained",
    "data.module": "data.datamodule",
    "data.strips.module": "data.strips.datamodule",
    "evaluation.beats": "signal.beat_scores",
    "inference.naming": "inference.arrests",
    "inference.storage": "storage",
    "moved": "_compat",
    "nn.augment": "data.transforms",
    "nn.encoder_loss": "models.encoder",
    "nn.heads": "nn.classifiers",
    "records.simulate": "simulation.people",
    "records.synthetic.other": "simulation.not_ecg",
    "records.synthetic.rhythms": "simulation.rhythms",
    "records.synthetic.shapes": "simulation.shapes",
    "tasks.calibration": "models.logistic",
    "tasks.checkpoints": "training.checkpoints",
    "tasks.figures": "figures",
    "tasks.grammar": "training.config",
    "tasks.migration": "storage.checkpoint",
    "tasks.monitors": "tasks.callbacks.monitors",
    "tasks.regression": "models.logistic",
    "tasks.splits": "tasks.callbacks.splits",
    "tasks.strips": "data.strips.scores",
    "tasks.variance": "metrics",
}
# Modules that kept their names in another folder: (from, to).
_REFILED = {
    ("data", "data.inputs"): "fusion hrv rhythm transfer trend",
    ("nn", "models"): "encoder endtoend fusion transfer",
    ("records", "records.formats"): "arrays edf ishne matlab wfdb_beats wfdb_header wfdb_record wfdb_signal",
    ("records", "records.remote"): "download mirror physionet",
    ("records", "records.text"): "cohort_file headings layout numbers stamps stream table",
}
MOVED = {f"scd_dl.{old}": f"scd_dl.{new}" for old, new in _MOVED.items()} | {
    f"scd_dl.{old}.{name}": f"scd_dl.{new}.{name}"
    for (old, new), names in _REFILED.items()
    for name in names.split()
}

_NETWORKS = "models.sparse models.csscht models.hrv models.linear"
# Where to look for a name that a module no longer has.
HEIRS = {
    "data.encoding": "data.preprocessing",
    "data.inputs": "data.inputs.base data.inputs.beats data.inputs.sae data.inputs.waveform",
    "inference.networks": f"models models.sae models.endtoend models.fusion {_NETWORKS} _compat.data",
    "nn.autoencoder": "models.sae",
    "nn.networks": _NETWORKS,
    "records.synthetic": "simulation.not_ecg simulation.rhythms",
    "tasks.experiment": "training.experiment training.config",
    "tasks.heads": "tasks.csscht tasks.hrv",
    "tasks.manual": "_compat.tasks",
    "tasks.runs": "training.runs",
    "tasks.scoreboard": "tasks.callbacks.metrics tasks.callbacks.pictures",
    "tasks.staged": "_compat.tasks",
}
DIVIDED = {f"scd_dl.{name}" for name in HEIRS} - {"scd_dl.data.inputs"}

# A name that changed, or that left a module which is still there.
RENAMED = {
    "data.batches.Batches": "_compat.data.Batches",
    "data.cache.mapped_rows": "_compat.data.mapped_rows",
    "data.datamodule.NAMED_COHORTS": "cohorts.opening.NAMED_COHORTS",
    "data.parallel.FORKS": "_compat.data.FORKS",
    "data.encoding.Encoded": "data.preprocessing.Preprocessed",
    "data.encoding.Encoder": "data.preprocessing.Preprocessor",
    "data.encoding.encode_windows": "data.preprocessing.preprocess_windows",
    "data.prepare.encode": "data.prepare.cache_windows",
    "nn.EndToEndNetwork": "models.endtoend.EndToEndNetwork",
    "nn.autoencoder.EncoderStack": "models.sae.AutoencoderStack",
    "tasks.Experiment": "training.experiment.Experiment",
    "tasks.StagedTask": "_compat.tasks.StagedTask",
    "tasks.Task": "_compat.tasks.Task",
    "tasks.base.Task": "_compat.tasks.Task",
    "tasks.card.check_card": "storage.check_card",
    "tasks.runs.RunKeeper": "training.runs.RunCheckpoint",
    "tasks.scoreboard.Scoreboard": "_compat.tasks.Scoreboard",
    "tasks.scoreboard.WindowMetrics": "_compat.tasks.Scoreboard",
}
# What to use in place of the names that live on only here.
SUCCESSORS = {
    "Batches": "CohortData.loader",
    "Classes": "Sequence[str]",
    "FORKS": "nothing, since workers are never forked",
    "ManualOptimization": "compute_loss of scd_dl.tasks.BaseTask, or fit of scd_dl.tasks.OneShotTask",
    "Scoreboard": "WindowMetrics and Pictures of scd_dl.tasks.callbacks",
    "Shape": "Sequence[int]",
    "StagedTask": "scd_dl.tasks.MultiStageTask",
    "Task": "scd_dl.tasks.BaseTask, or MultiStageTask for stages, or OneShotTask for a fit in one go",
    "mapped_rows": "scd_dl.data.cache.read_rows",
}
RELEASED_TASKS = """EncoderTask EndToEndClassifier FusionClassifier HadamardClassifier HRVClassifier
    RhythmClassifier SparseDictionaries StackedAutoencoder TransferClassifier TrendClassifier"""
