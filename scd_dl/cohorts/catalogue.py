"""The open databases that a cohort can name, with their versions, citations and licences."""

from collections.abc import Sequence
from dataclasses import dataclass

from scd_dl.errors import require

PHYSIONET_CITATION = "Pollard et al., Nature Health 1(8):792-795, 2026, doi:10.1038/s44360-026-00096-z"
NOISE = "nstdb"
_GREENWALD = (
    "Greenwald, Development and analysis of a ventricular fibrillation detector, MS thesis, MIT, 1986"
)
_LISTED = "none of its own; the cohort `papers` gives those of the patients of sddb"


@dataclass(frozen=True)
class Database:
    """One database on PhysioNet.

    Attributes:
        name: The name that a cohort calls it by.
        title: Its published title.
        people: Who is in it, and which group each person gets.
        citation: The work to cite, beside `PHYSIONET_CITATION`.
        group: The group of its recordings without an event.
        onsets: Where the time of each event comes from.
        annotator: The extension of its beat annotations, if it has any.
        waveforms: Whether it holds ECG, and not only beat times.
        version: The version that is read.
        licence: The licence of its files.
        slug: Its folder on PhysioNet, if that differs from `name`.
        subfolder: The folder that holds the records, if they are not at the top, or a pattern for several.
        tables: Its files of labels.
        targets: The labels of a database of resting ECGs, which has them in place of groups.
    """

    name: str
    title: str
    people: str
    citation: str
    group: str = "control"
    onsets: str = "none"
    annotator: str | None = "atr"
    waveforms: bool = True
    version: str = "1.0.0"
    licence: str = "ODC-By 1.0"
    slug: str = ""
    subfolder: str = ""
    tables: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()

    @property
    def folder(self) -> str:
        """The database's path below the root of PhysioNet's files."""
        return f"{self.slug or self.name}/{self.version}"


_DATABASES = (
    Database(
        "sddb",
        "Sudden Cardiac Death Holter Database",
        "23 patients: 20 scd, and 3 with no onset, unlabelled",
        _GREENWALD,
        group="unlabelled",
        onsets="the header's #vfon comment",
        annotator="ari",
    ),
    Database(
        "nsrdb",
        "MIT-BIH Normal Sinus Rhythm Database",
        "18 people: healthy",
        "MIT-BIH Normal Sinus Rhythm Database, PhysioNet, doi:10.13026/C2NK5R",
        group="healthy",
    ),
    Database(
        "chfdb",
        "BIDMC Congestive Heart Failure Database",
        "15 patients: chf",
        "Baim et al., Survival of patients with severe congestive heart failure treated with oral "
        "milrinone, J Am Coll Cardiol 7(3):661-670, 1986",
        group="chf",
        annotator="ecg",
    ),
    Database(
        "chf2db",
        "Congestive Heart Failure RR Interval Database",
        "29 patients: chf",
        "Congestive Heart Failure RR Interval Database, PhysioNet, doi:10.13026/C2F598",
        group="chf",
        annotator="ecg",
        waveforms=False,
    ),
    Database(
        "cudb",
        "Creighton University Ventricular Tachyarrhythmia Database",
        "35 patients: scd, or unlabelled if no episode is marked",
        "Nolle et al., CREI-GARD, a new concept in computerized arrhythmia monitoring systems, "
        "Computers in Cardiology 13:515-518, 1986",
        group="unlabelled",
        onsets="the first mark of ventricular flutter or fibrillation; windows stay 60 s clear of it",
    ),
    Database(
        "mitdb",
        "MIT-BIH Arrhythmia Database",
        "47 patients in 48 records: control, but 207, which holds flutter, is unlabelled",
        "Moody and Mark, The impact of the MIT-BIH Arrhythmia Database, IEEE Eng Med Biol 20(3):45-50, 2001",
    ),
    Database(
        "svdb",
        "MIT-BIH Supraventricular Arrhythmia Database",
        "78 records, each taken as one patient: control",
        "Greenwald, Improved detection and classification of arrhythmias in noise-corrupted "
        "electrocardiograms using contextual information, PhD thesis, Harvard-MIT, 1990",
    ),
    Database(
        "afdb",
        "MIT-BIH Atrial Fibrillation Database",
        "25 patients, 23 of them with ECG: control",
        "Moody and Mark, A new method for detecting atrial fibrillation using R-R intervals, "
        "Computers in Cardiology 10:227-230, 1983",
        annotator="qrs",
    ),
    Database(
        "fantasia",
        "Fantasia Database",
        "40 people at rest: healthy",
        "Iyengar et al., Age-related alterations in the fractal scaling of cardiac interbeat interval "
        "dynamics, Am J Physiol 271:R1078-R1084, 1996",
        group="healthy",
        annotator="ecg",
    ),
    Database(
        "vfdb",
        "MIT-BIH Malignant Ventricular Ectopy Database",
        "22 excerpts, most of them from the tapes of sddb: unlabelled",
        _GREENWALD,
        group="unlabelled",
        onsets=_LISTED,
        annotator=None,
    ),
    Database(
        "qtdb",
        "QT Database",
        "105 excerpts of 15 minutes from other databases: unlabelled",
        "Laguna et al., A database for evaluation of algorithms for measurement of QT and other waveform "
        "intervals in the ECG, Computers in Cardiology 24:673-676, 1997",
        group="unlabelled",
        onsets=_LISTED,
        annotator=None,
    ),
    Database(
        "mvtdb",
        "Spontaneous Ventricular Tachyarrhythmia Database",
        "78 defibrillator patients, with series that end in VT or VF (scd) and series that do not (control)",
        "Medtronic, Spontaneous Ventricular Tachyarrhythmia Database, version 1.0, PhysioNet, 2007",
        onsets="the last beat of each event series; windows stay 30 s clear of it",
        annotator="qrs",
        waveforms=False,
        version="1.0",
        subfolder="data",
    ),
    Database(
        "challenge-2015",
        "PhysioNet/Computing in Cardiology Challenge 2015",
        "750 intensive-care alarms: true VT or VF (scd), false (control), or true of another kind "
        "(unlabelled); no patients are named, so records are split in blocks of 25",
        "Clifford et al., The PhysioNet/Computing in Cardiology Challenge 2015: reducing false arrhythmia "
        "alarms in the ICU, Computing in Cardiology 42:273-276, 2015",
        onsets="290 s, which is 10 s before the alarm",
        annotator=None,
        subfolder="training",
    ),
    Database(
        "challenge-2017",
        "PhysioNet/Computing in Cardiology Challenge 2017",
        "8,528 handheld strips of 9 to 61 s: unlabelled; no patients are named",
        "Clifford et al., AF classification from a short single lead ECG recording: the PhysioNet/Computing "
        "in Cardiology Challenge 2017, Computing in Cardiology 44, 2017",
        group="unlabelled",
        annotator=None,
        subfolder="training/*",
        tables=("REFERENCE-v3.csv",),
    ),
    Database(
        "ludb",
        "Lobachevsky University Electrocardiography Database",
        "200 people with a twelve-lead ECG whose waves are marked: unlabelled",
        "Kalyakulina et al., LUDB: a new open-access validation tool for electrocardiogram delineation "
        "algorithms, IEEE Access 8:186181-186190, 2020",
        group="unlabelled",
        annotator=None,
        version="1.0.1",
        subfolder="data",
    ),
    Database(
        "music",
        "MUSIC (Sudden Cardiac Death in Chronic Heart Failure)",
        "936 heart-failure patients with a Holter: 88 scd, the others chf (survivors), pump-failure, "
        "other-death or censored",
        "Martin-Yebra, Martinez and Laguna, MUSIC, PhysioNet, doi:10.13026/z3m7-rf58",
        group="chf",
        onsets="none: death comes a month or more after the recording, and is judged per person",
        annotator=None,
        version="1.0.1",
        licence="ODbL 1.0",
        slug="music-sudden-cardiac-death",
        subfolder="Holter_ECG",
        tables=("subject-info.csv",),
    ),
    Database(
        "ptb-xl",
        "PTB-XL",
        "21,799 twelve-lead ECGs of 18,869 patients, with the targets NORM, MI, STTC, CD and HYP; "
        "fold 9 is for validation and fold 10 for testing",
        "Wagner et al., PTB-XL, a large publicly available electrocardiography dataset, "
        "Scientific Data 7:154, 2020",
        annotator=None,
        version="1.0.3",
        licence="CC BY 4.0",
        subfolder="records[15]00/*",
        tables=("ptbxl_database.csv", "scp_statements.csv"),
        targets=("NORM", "MI", "STTC", "CD", "HYP"),
    ),
    Database(
        "brugada-huca",
        "Brugada-HUCA",
        "363 people with a twelve-lead ECG, and the target brugada for confirmed or atypical cases",
        "Costa Cortez and Garcia Iglesias, Brugada-HUCA, PhysioNet, doi:10.13026/0m2w-dy83",
        annotator=None,
        licence="CC BY-SA 4.0",
        subfolder="files/*",
        tables=("metadata.csv",),
        targets=("brugada",),
    ),
    Database(
        NOISE,
        "MIT-BIH Noise Stress Test Database",
        "no cohort: the real noise that the recorder test adds",
        "Moody, Muldrow and Mark, A noise stress test for arrhythmia detectors, "
        "Computers in Cardiology 11:381-384, 1984",
        annotator=None,
    ),
)
CATALOGUE = {database.name: database for database in _DATABASES}
"""Every database by name."""


def find_database(name: str) -> Database:
    """Return the catalogue's entry for `name`.

    Raises:
        ScdError: If there is none. The message lists the names.

    Examples:
        >>> find_database("mvtdb").folder
        'mvtdb/1.0'
    """
    require(name in CATALOGUE, f"{name}: is not a database of the catalogue; use {', '.join(CATALOGUE)}")
    return CATALOGUE[name]


def describe_catalogue(databases: Sequence[Database] = ()) -> str:
    """Return a paragraph on each of `databases`, or on all of them."""
    paragraphs = [
        f"{d.name}: {d.title}, version {d.version}\n"
        f"  holds:   {'waveforms' if d.waveforms else 'beat times only'}\n"
        f"  people:  {d.people}\n  onsets:  {d.onsets}\n  licence: {d.licence}\n  cite:    {d.citation}"
        for d in databases or _DATABASES
    ]
    return "\n\n".join([*paragraphs, f"With any of them, also cite {PHYSIONET_CITATION}."])
