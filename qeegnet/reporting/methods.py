"""methods.md: what ran, in prose for a paper, from the runs' own records. references.bib holds what it cites."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from qeegnet.atomic import write_text
from qeegnet.errors import counted, listing
from qeegnet.reporting.comparison import ComparisonRecord, variant_of
from qeegnet.reporting.evidence import PAIRING
from qeegnet.reporting.names import data_name
from qeegnet.reporting.protocol import (
    preprocessing_text,
    protocol_of,
    recipe_text,
    settings_of,
    split_sentence,
    tuning_sentence,
)
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import as_markdown as text
from qeegnet.reporting.verdicts import metric_name
from qeegnet.settings.values import value_text

_MARK = "Written by qeegnet, and replaced with each report. Copy it before you edit it."

_PATTERNS = (
    "The scalp maps are activation patterns [@haufe2014]: the covariance of each electrode's band power and waveform "
    "with a model's output on its test trials, averaged over the folds."
)

# The keys in references.bib, by what a run's record names.
_OF_DATA = {
    "physionet": "schalk2004 goldberger2000",
    "moabb": "jayaram2018",
    "BNCI2014_001": "tangermann2012",
    "BNCI2014_004": "tangermann2012",
    "erpbci": "citi2010 goldberger2000",
    "kaggle_ern": "margaux2012",
}
_OF_BACKBONES = {"eegnet": "lawhern2018", "chen_4q": "chen2025", "chen_9q": "chen2025", "quanvnet": "henderson2020"}
_OF_FEATURES = {
    "csp": "ramoser2000",
    "pca_csp": "ramoser2000",
    "tangent": "barachant2012",
    "filter_bank": "barachant2012",
    "xdawn": "rivet2009 barachant2012",
    "cca": "lin2006",
}
_OF_LIBRARIES = {
    "torch": "paszke2019",
    "scikit-learn": "pedregosa2011",
    "mne": "gramfort2013",
    "moabb": "jayaram2018",
    "pennylane": "bergholm2018",
    "optuna": "akiba2019",
    "braindecode": "schirrmeister2017",
}


def write_methods(folder: Path, runs: Sequence[Run], comparison: ComparisonRecord) -> None:
    """A file of that name which we did not write stays as it is."""
    runs = [run for run in runs if not run.is_baseline] or list(runs[:1])
    has_patterns = any(
        run.fold_file(fold, "patterns.npz").exists() for run in runs for fold in run.results["folds"][:1]
    )
    sections = {
        "Data": _shared_or_each(runs, _data),
        "Preprocessing": _shared_or_each(runs, _preprocessing),
        "Evaluation": _shared_or_each(runs, _evaluation),
        "Models": list(_models(runs, comparison)),
        "Training": _shared_or_each(runs, _training),
        "Tuning": _shared_or_each(runs, _tuning),
        "Statistics": list(_statistics(comparison)),
        "Software": _shared_or_each(runs[:1], lambda run: _software(runs)),
        "Patterns": [_PATTERNS] * any(folder.glob("figures/*_spatial.pdf")) * has_patterns,
        "Caveats": list(map(text, comparison["warnings"])),
    }
    body = "".join(f"\n## {title}\n\n" + "\n\n".join(parts) + "\n" for title, parts in sections.items() if parts)
    entries = Path(__file__).with_name("references.bib").read_text("utf-8").strip().split("\n\n")
    cited = [entry for entry in entries if re.search(rf"(?<!\\)@{entry.split('{')[1].split(',')[0]}[;\]]", body)]
    contents = {
        "methods.md": f"<!-- {_MARK} -->\n\n# Methods\n{body}",
        "references.bib": "\n\n".join([f"% {_MARK}", *cited]) + "\n",
    }
    for name, content in contents.items():
        if not (folder / name).exists() or _MARK.encode() in (folder / name).read_bytes():
            write_text(folder / name, content)


def _cite(*keys: str | None) -> str:
    """As Pandoc reads citations."""
    found = dict.fromkeys(" ".join(filter(None, keys)).split())
    return f" [{'; '.join(f'@{key}' for key in found)}]" if found else ""


def _shared_or_each(runs: Sequence[Run], describe: Callable[[Run], str]) -> list[str]:
    names: dict[str, list[str]] = {}
    for run in runs:
        names.setdefault(describe(run), []).append(run.name)
    return [
        said if len(own) == len(runs) else f"*{text(listing(own, 100))}.* {said}" for said, own in names.items() if said
    ]


def _data(run: Run) -> str:
    settings, data = run.settings.data, run.results["data"]
    kind = "simulated data" if settings.source.startswith("simulated") else "data"
    classes = listing((f"{name}: {count:,}" for name, count in data["class_counts"].items()), 100)
    chosen = "".join(
        f", {name} {listing(ids, 100)}" for name in ("sessions", "runs") if (ids := getattr(settings, name))
    )
    dropped = "".join(f" {counted(n, 'trial')} {reason} were dropped." for reason, n in data["dropped"].items())
    source = _cite(_OF_DATA.get(settings.source), _OF_DATA.get(settings.name or ""))
    size = f"{counted(len(data['subjects']), 'subject')}{chosen}, with {counted(len(data['ch_names']), 'EEG channel')}"
    noun = "window" if settings.window else "trial"
    trials, counts_of = counted(data["n_trials"], noun), "subject" if settings.unit == "subject" else noun
    return f'We used the {kind} "{text(data_name(settings))}"{source}: ' + text(
        f"{size}. They gave {trials}. The classes held these {counts_of}s: {classes}.{dropped}"
    )


def _preprocessing(run: Run) -> str:
    settings, data = run.settings.data, run.results["data"]
    sentences = [f"The steps were: {text(preprocessing_text(run.settings).replace('your function', 'our function'))}."]
    if settings.events and (settings.tmin is not None or settings.tmax is not None):
        sentences.append("A trial's times count from its marker.")
    if settings.band:
        how = "forwards only" if settings.causal else "forwards and backwards"
        sentences.append(f"The band was set by a Butterworth filter of order 4, run {how}.")
    if not any(name.startswith("data.") for name in run.settings.search.space):
        sentences.append(f"A model saw {data['n_times']} samples at {data['sfreq']:g} Hz.")
    if data["aligned_on_test_trials"]:
        sentences.append(f"Euclidean alignment{_cite('he2020')} used each test session's trials, without their labels.")
    return " ".join(sentences)


def _evaluation(run: Run) -> str:
    settings, sizes = run.settings, protocol_of(run)["split"].partition("; ")[2]
    sentences = [split_sentence(settings.split, run.is_cohort), f"{sizes[:1].upper()}{sizes[1:]}."]
    if settings.data.unit != "trial":
        averaged = (
            "probabilities"
            if settings.data.unit == "cue" or run.model.learns_in_epochs or settings.model.estimator
            else "features"
        )
        sentences.append(f"The {averaged} of a {settings.data.unit}'s windows were averaged, for one prediction.")
    sentences.append(
        f"Each fold ran with {counted(len(settings.seeds), 'random seed')} ({listing(settings.seeds, 100)})."
    )
    return text(" ".join(sentences))


def _models(runs: Sequence[Run], comparison: ComparisonRecord) -> Iterator[str]:
    derived, by_name = (
        {name for names in comparison["controls"].values() for name in names},
        {run.name: run for run in runs},
    )
    variants: dict[str, list[Run]] = {}
    for run in (run for run in runs if run.name not in derived):
        variants.setdefault(variant_of(run.name, comparison), []).append(run)
    for name, (run, *others) in variants.items():
        cells = [comparison["grid"][one.name]["values"] for one in (run, *others) if one.name in comparison["grid"]]
        varied = (
            {key: listing(dict.fromkeys(_value(cell[key]) for cell in cells), 100) for key in cells[0]} if cells else {}
        )
        stated = [f"{meaning}: {value}" for key, (meaning, value) in settings_of(run).items() if key not in varied]
        sentences = [
            f"**{text(name)}**{_cite(*_sources_of(run))}.",
            text(run.model.summary(run.census).replace("your own", "our own")),
        ]
        sentences += [text(f"Its settings were: {'; '.join(stated)}.")] * bool(stated)
        sentences += [text(f"We varied {key} over {values}.") for key, values in varied.items()]
        kinds = [one.removeprefix(f"{run.name}-") for one in comparison["controls"].get(run.name, ()) if one in by_name]
        if kinds:
            places = "; ".join(f"({i}) {run.model.in_the_circuits_place(kind)}" for i, kind in enumerate(kinds, 1))
            sentences.append(
                text(f"Its controls were trained and tested alike, and had in the circuit's place: {places}.")
            )
        yield " ".join(sentences)


def _value(value: object) -> str:
    return f"({value_text(value)})" if isinstance(value, list) else value_text(value)


def _sources_of(run: Run) -> list[str | None]:
    model = run.settings.model
    if not run.model.learns_in_epochs:
        return [None if model.estimator else _OF_FEATURES.get(model.features)]
    if model.network:
        return []
    is_qeegnet = model.backbone == "eegnet" and model.head.kind != "linear"
    return [_OF_BACKBONES.get(model.backbone), "chen2025" if is_qeegnet else None]


def _training(run: Run) -> str:
    items = protocol_of(run)
    how = recipe_text(run.settings).partition(": ")[2] or "the recipe that each fold chose"
    sentences = [f"It was trained so: {how}."] if "recipe" in items else []
    sentences += [f"{items['refit'][:1].upper()}{items['refit'][1:]}."] if "refit" in items else []
    if "backbone" in run.results["leaks"]:
        digits = run.settings.model.backbone_sha256
        sentences.append(f"What its pretrained weights (SHA-256 {digits}...) have learnt from is unknown.")
    if run.settings.init_from:
        sentences.append(f"It started from the weights in {Path(run.settings.init_from).name}.")
    if run.settings.transfer.pretrain:
        sentences.append(
            f"It was first trained on the other subjects, for {run.settings.transfer.pretrain_epochs} epochs."
        )
    if run.settings.transfer.freeze:
        sentences.append("Its backbone was frozen.")
    if run.settings.transfer.trials is not None:
        sentences.append(f"It learnt from only the first {run.settings.transfer.trials} trials of a fold.")
    return text(" ".join(sentences))


def _tuning(run: Run) -> str:
    if run.settings.search.space and run.results["folds"]:
        return f"{text(tuning_sentence(run))} The search ran in Optuna{_cite('akiba2019')}."
    if run.settings.tuned_by:
        return f'The settings won an earlier search, "{text(Path(run.settings.tuned_by).name)}".'
    return "No setting was searched in this run."


def _statistics(comparison: ComparisonRecord) -> Iterator[str]:
    tests, settings = [test for test in comparison["comparisons"] if test["p"] is not None], comparison["settings"]
    if not tests:
        yield "No test of significance was made."
        return
    names = listing(dict.fromkeys(test["test"] for test in tests))
    corrected = _cite("nadeau2003") if "corrected" in names or "widened" in names else ""
    correction = {
        "holm": f"Holm's correction{_cite('holm1979')}",
        "bonferroni": "Bonferroni's correction",
        "none": "No correction",
    }
    yield (
        f"The metric was {metric_name(comparison['metric'])}. {PAIRING[comparison['design']]} The tests were "
        f"two-sided, at the level of 5%: {names}{corrected}. {correction[settings['correction']]} was applied among "
        "the pairs of models, and among the tests against always guessing the most frequent class."
        + " No standard error was taken as smaller than sampling the test trials would make it, so a p-value may "
        "exceed that of the same test on the table of scores."
        + " Tests against controls were not corrected."
        * any(comparison["controls"].values())
    )
    if n_untested := len(comparison["comparisons"]) - len(tests):
        yield f"The design allowed no test of {n_untested} of the {len(comparison['comparisons'])} pairs."
    if any(model["bits"] is not None for model in comparison["models"].values()):
        yield (
            f"The information transfer rate{_cite('wolpaw2002')} follows from each person's balanced accuracy, with a "
            f"pause of {settings['pause']:g} s between decisions."
        )


def _software(runs: Sequence[Run]) -> str:
    """A library that only some runs use is named only for those."""
    all_settings = [run.settings for run in runs]
    is_used = {
        "moabb": any(one.data.source == "moabb" for one in all_settings),
        "optuna": any(one.search.space for one in all_settings),
    }
    versions: dict[str, dict[str, None]] = {}
    for run in runs:
        for used in [fold["versions"] for fold in run.results["folds"]] or [run.results["versions"]]:
            for name, version in used.items():
                versions.setdefault(name, {})[version] = None
    named = [
        f"{name} {' and '.join(own)}{_cite(_OF_LIBRARIES.get(name))}"
        for name, own in versions.items()
        if is_used.get(name, True)
    ]
    devices = listing(sorted({fold["device"] for run in runs for fold in run.results["folds"] if fold["device"]}))
    return (
        f"These were installed, though not every model uses each: {', '.join(named)}."
        + f" Models ran on: {devices}." * bool(devices)
    )
