"""`qeegnet prepare`"""

import html
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qeegnet.data.dataset import load_trials
from qeegnet.data.ids import natural_order
from qeegnet.data.inventory import Inventory, take_inventory
from qeegnet.data.preprocessing.preprocessor import kept_rows
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Trials
from qeegnet.errors import counted, listing
from qeegnet.messages import waiting
from qeegnet.runs.ownership import DATA_REPORT, new_folder
from qeegnet.runs.settings import compose
from qeegnet.training.datasets import completed_data
from qeegnet.workflows.command import command

if TYPE_CHECKING:
    import pandas as pd


def prepare(*settings: Any, progress: bool = True, **keywords: Any) -> "PreparedTrials":
    """Fetch, preprocess and cache a dataset, and give its trials.

    Parameters
    ----------
    *settings : str
        The command line's words, such as "data=bcic2a" or "data.band=[4,38]".
    progress : bool
        Whether to show progress on standard error.
    **keywords
        Settings shaped as in a settings file, such as `data={"preset": "files", "path": "recordings"}`.

    Returns
    -------
    PreparedTrials
        The trials as `X`, `y` and `metadata`, with `ch_names` and `sfreq`.

    Examples
    --------
    >>> trials = prepare(data={"preset": "simulated", "simulation": {"n_subjects": 1}}, progress=False)
    >>> trials.X.shape, trials.sfreq
    ((160, 10, 312), 125.0)
    """
    with command(progress):
        data = completed_data(compose(settings, **keywords).data)
        return PreparedTrials(data, take_inventory(data))


def prepare_with_report(words: Sequence[str]) -> tuple[Inventory, Path]:
    """Also write a page of pictures: in `out`, where a run may follow, or else in a new folder."""
    with waiting("Loading the plotting library"):
        from qeegnet.reporting.data_page import ClassMeans, write_data_page

    with command(progress=True):
        settings, means = compose(words), ClassMeans()
        data = completed_data(settings.data)
        inventory = take_inventory(data, means.add)
        folder = Path(settings.out).expanduser() / DATA_REPORT if settings.out else new_folder("data", data.preset)
        with waiting("Writing the report"):
            write_data_page(data, inventory, means, folder)
        return inventory, folder / "report.html"


class PreparedTrials:
    """What `qeegnet.prepare` returns: a dataset's trials, in the order that runs and `EEGDataModule` have them.

    The samples stay in the cache until `X` is first used.

    Parameters
    ----------
    settings : DataSettings
        The settings under `data` that describe the trials.
    inventory : Inventory
        What reading them found. `qeegnet.prepare` supplies both.

    Attributes
    ----------
    ch_names : list of str
        The channels of `X`, in order.
    sfreq : float
        The trials' rate in Hz.
    """

    def __init__(self, settings: DataSettings, inventory: Inventory) -> None:
        self._settings, self._inventory = settings, inventory
        layout = inventory.layout
        self.ch_names = [layout.ch_names[row] for row in kept_rows(settings, layout)]
        self.sfreq = layout.sfreq

    @cached_property
    def _trials(self) -> Trials:
        return load_trials(self._settings)

    @cached_property
    def X(self) -> np.ndarray:
        """The trials, as float32 of (trials, chans, times).

        They are in microvolts, unless `data.align` or `data.scale=trial` has changed them. The scaling of each
        channel belongs to a fold, and is not applied.
        """
        return self._trials.X[np.arange(len(self._trials))]

    @property
    def y(self) -> np.ndarray:
        """Each trial's class name; empty where it has none."""
        return self._trials.table["label"].copy()

    @cached_property
    def metadata(self) -> "pd.DataFrame":
        """A row per trial: `subject`, `session`, `run`, `file`, `trial`, `onset` in seconds, and `label`."""
        import pandas as pd

        columns = ("subject", "session", "run", "file", "trial", "onset", "label")
        return pd.DataFrame({name: self._trials.table[name] for name in columns})

    def __len__(self) -> int:
        return sum(counts.total() for counts in self._inventory.counts.values())

    def _counts(self) -> "pd.DataFrame":
        import pandas as pd

        counts = self._inventory.counts
        classes = natural_order(name for of_subject in counts.values() for name in of_subject)
        rows = {
            subject: {name or "no label": counts[subject][name] for name in classes}
            for subject in natural_order(counts)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subject")

    def _lines(self) -> list[str]:
        found = self._inventory
        size = f"{counted(len(self.ch_names), 'channel')} x {found.layout.n_times} samples at {self.sfreq:g} Hz"
        dropped = [f"Dropped {counted(n_trials, 'trial')} {reason}." for reason, n_trials in found.dropped.items()]
        return [f"{counted(len(self), 'trial')} of {size}: {listing(self.ch_names, 64)}", *dropped, *found.notes]

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), self._counts().to_string(max_rows=30)])

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(line)}</p>" for line in self._lines()) + self._counts().to_html(
            max_rows=30, border=0
        )
