"""What the files of BCI Competition IV 2a and 2b do not say themselves (Tangermann et al. 2012)."""

from typing import NamedTuple


class Competition(NamedTuple):
    title: str
    letter: str  # with which its files' names start
    electrodes: list[str]  # in the files' order, followed there by three EOG channels
    sessions: dict[str, str]  # the end of a GDF file's name, and MOABB's name for that session


_ELECTRODES_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
_SESSIONS_2B = {"01T": "0train", "02T": "1train", "03T": "2train", "04E": "3test", "05E": "4test"}

# By MOABB's name for each.
COMPETITIONS = {
    "BNCI2014_001": Competition("BCIC-2a", "A", _ELECTRODES_2A.split(), {"T": "0train", "E": "1test"}),
    "BNCI2014_004": Competition("BCIC-2b", "B", ["C3", "Cz", "C4"], _SESSIONS_2B),
}
CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}  # GDF's codes
