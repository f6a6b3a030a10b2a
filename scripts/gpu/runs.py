"""Settings that make every packaged config train in a second or two."""

FEW = ["--data.selection.horizon_min=6", "--data.selection.control_minutes=6", "--data.workers=1"]
_SAE = [
    *FEW,
    "--model.lr=[0.01,0.01,0.05,0.01]",
    "--model.decoder_gain=5",
    "--model.hidden=[24,12]",
    "--model.epochs=[2,2,8,3]",
    "--data.batch_size=8",
]
_PAPER_ATOMS = ["--model.n_atoms=16", "--model.max_atoms=3", "--model.ksvd_epochs=3"]
QUICK = {
    "sae": [*_SAE, "--data.inputs.size=16"],
    "sae_paper": [*_SAE, "--data.inputs.size=16"],
    "sae_raw": [*_SAE, '--model.image={"size": 16, "level": 3, "align": true}', "--model.epochs=[1,1,1,1]"],
    "endtoend": [
        *FEW,
        "--model.epochs=3",
        "--model.beats=32",
        "--model.max_atoms=1",
        "--model.members=2",
        "--data.views=0",
        "--data.batch_size=8",
    ],
    "sparse": [*FEW, *_PAPER_ATOMS, "--model.finetune_epochs=2", "--data.views=0"],
    "sparse_paper": _PAPER_ATOMS,
    "sparse_multiclass": _PAPER_ATOMS,
    "csscht": [*FEW, "--model.max_beats=200", "--model.steps=4", "--model.hidden=3", "--data.views=0"],
    "hrv": [],
    "hrv_paper": [],
    "fusion": [*FEW, "--data.views=1", "--model.epochs=12", "--model.members=2", "--data.batch_size=32"],
    "rhythm": [*FEW, "--data.selection.baseline_min=null", "--data.selection.context_min=0"],
    "transfer": [*FEW, "--data.views=0", "--model.trees=10", "--model.folds=2"],
    "trend": ["--data.selection.baseline_min=[31,100]", "--data.selection.control_minutes=20"],
}
ENCODER = [
    "--model.width=8",
    "--model.pretrain_epochs=1",
    "--model.epochs=2",
    "--data.strips=16",
    "--data.batch_size=4",
    "--data.strip_s=8",
    "--data.simulated=9",
]
# These take `simulate_resting_cohort`.
TARGETS = "--data.targets=[st_elevation,wide_qrs,inverted_t]"
RESNET = ["--model.width=8", "--model.members=1", "--data.batch_size=8", "--data.workers=1", TARGETS]
FRONT_ENDS = {
    "none": [],
    "modwpt": ["--model.front_end_args={level: 2, wavelet: db2}"],
    "image": ["--model.front_end_args={level: 2, wavelet: db2, size: 16}"],
    "signed_image": ["--model.front_end_args={level: 1, wavelet: db2, rows: 2}"],
    "csscht": [],
    "omp": ["--model.front_end_args={hop: 8, max_atoms: 2}"],
}
# These take `simulate_follow_up_cohort`.
FOLLOW_UP = {
    "cox": ["--config=cox"],
    "encoder": ["--config=survival"],
    "resnet": ["--config=survival", "--model.backbone=resnet", "--model.width=8", "--model.crop_s=5"],
}
FOLLOW_UP = {
    name: [*flags, "--data.covariates=[age,lvef,nyha]", "--data.workers=1", "--trainer.max_epochs=3"]
    for name, flags in FOLLOW_UP.items()
}
PERSON = {"age": 70, "lvef": 25, "nyha": "III"}

# Each run is its flags, less those of its cohort.
RUNS = {name: [f"--config={name}", *flags] for name, flags in QUICK.items()} | {
    "csscht_knn": ["--config=csscht", *QUICK["csscht"], "--model.head=knn"],
    "csscht_lm": ["--config=csscht", *QUICK["csscht"], "--model.head=lm"],
    "transfer-v2": ["--config=transfer-v2", *QUICK["transfer"]],
    "encoder": ["--config=encoder", *ENCODER],
    "encoder-v2": ["--config=encoder-v2", *ENCODER, "--model.width=16"],
    "resnet": ["--config=resnet", *RESNET],
    "resnet_imagenet": ["--config=resnet_imagenet", *RESNET, "--model.pretrained=false"],
    "cox": FOLLOW_UP["cox"],
    "survival": FOLLOW_UP["encoder"],
    "survival_resnet": FOLLOW_UP["resnet"],
}
VARIANTS = {
    "fusion_beats": [*RUNS["fusion"], "--model.parts=[sparse,hadamard]", "--model.hidden=1"],
    **{
        f"resnet_{name}": [*RUNS["resnet"], f"--model.front_end={name}", *flags]
        for name, flags in FRONT_ENDS.items()
        if name != "none"
    },
}

# The runs that learn by gradient descent. Each has flags for one epoch of every stage.
BRIEF = {
    **dict.fromkeys(("sae", "sae_paper", "sae_raw"), ("--model.epochs=[1,1,1,1]",)),
    "sparse": ["--model.ksvd_epochs=1", "--model.finetune_epochs=1"],
    **dict.fromkeys(("endtoend", "fusion", "encoder", "encoder-v2"), ("--model.epochs=1",)),
    **dict.fromkeys(("resnet", "resnet_imagenet", "survival_resnet"), ("--trainer.max_epochs=1",)),
}
BRIEF |= {name: BRIEF[name.partition("_")[0]] for name in VARIANTS}
