"""A recording for the `predict` command that `train` ends by suggesting."""

from pathlib import Path

from qeegnet.atomic import replacing
from qeegnet.csv_files import read_csv
from qeegnet.data.dataset import selected_entries
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import list_entries


def example_recording(settings: DataSettings, checkpoint: Path) -> str:
    """A file to try a fold's checkpoint on: one that it was tested on, or a newly simulated session."""
    if settings.source in ("files", "kaggle_ern", "erpbci"):
        paths = {entry.name: entry.paths[0] for entry in selected_entries(settings)}
        tested = checkpoint.with_name("predictions.csv")
        return str(paths[read_csv(tested)[0]["file"]] if tested.exists() else next(iter(paths.values())))
    if not settings.source.startswith("simulated"):
        return "RECORDING"
    from qeegnet.data.readers.native import save_raw

    size = settings.simulation.with_changes(n_subjects=1, n_sessions=settings.simulation.n_sessions + 1, n_trials=20)
    unseen_session = list_entries(settings.with_changes(simulation=size))[-1]
    path = checkpoint.parents[2] / "simulated_raw.fif"
    with replacing(path) as scratch:
        save_raw(next(unseen_session.recordings(None)), scratch)
    return str(path)
