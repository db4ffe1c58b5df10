"""Which of `data.events` a marker or a label stands for."""

import re
from collections.abc import Collection, Iterable, Mapping

from qeegnet.data.ids import id_key, label_key, natural_order
from qeegnet.data.questions import question
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing

_MOST_LEVELS = 8  # of a name with slashes


def events_named(name: str, events: Collection[str]) -> list[str]:
    """The events that fit a marker's name best. `Stimulus/S  1` also answers to `Stimulus`, `S1` and `1`.

    The whole name fits better than its parts, and an exact spelling better than one in another case.
    """
    levels = name.split("/", _MOST_LEVELS)
    for n_levels in range(len(levels), 0, -1):
        forms = [_joined("/".join(levels[i : i + n_levels])) for i in range(len(levels) - n_levels + 1)]
        forms += [form[1:] for form in forms if re.fullmatch(r"S\d+", form)]
        for key in (id_key, label_key):
            if found := [event for form in forms for event in events if key(_joined(event)) == key(form)]:
                return found
    return [event for event in events if _is_short_for(event, name)]


def _is_short_for(event: str, name: str) -> bool:
    """As 8.57 is for 8.571428, rounded or cut off."""
    short, long = re.fullmatch(r"-?\d{1,9}\.(\d{1,9})", event), re.fullmatch(r"-?\d{1,9}\.(\d{4,30})", name)
    if not (short and long and len(short[1]) < len(long[1])):
        return False
    return name.startswith(event) or f"{float(name):.{len(short[1])}f}" == event


def _joined(name: str) -> str:
    return "".join(name.split())


def events_among(names: Iterable[str], events: Collection[str]) -> set[str]:
    return {event for name in set(names) for event in events_named(name, events)}


def classes_of(names: Iterable[str], events: Mapping[str, str], predicting: bool) -> dict[str, str]:
    """The class of each name that has one. In prediction, a class's own name marks it too."""
    events = {**{name: name for name in events.values() if name}, **events} if predicting else events
    classes = {}
    for name in set(names) if events else ():
        found = events_named(name, events)
        if len({events[event] for event in found}) > 1 and not predicting:
            raise InputError(
                f'data.events: the marker "{name}" fits both "{found[0]}" and "{found[-1]}". Give its whole name.'
            )
        if found:
            classes[name] = events[found[0]]
    for event in events:
        rivals = {
            round(float(name), 5)
            for name in classes
            if _is_short_for(event, name) and events_named(name, events) == [event]
        }
        if len(rivals) > 1 or (rivals and event in classes):
            raise InputError(f'data.events: "{event}" is short for several markers. Give more of its digits.')
    return classes


def require_events(settings: DataSettings, markers: set[str], candidates: set[str], every_class: bool) -> None:
    """Some class, or every class, must be marked somewhere. A class may have spare markers.

    `candidates` are columns that were not taken for markers, but hold the values that data.events names.
    """
    events = settings.events or {}
    found = {events[event] for event in events_among(markers, events)} if events else set()
    for event, name in events.items():
        if name and name not in found and (every_class or not found):
            problem = f'data.events: no recording has the marker or label "{event}".'
            if candidates:
                columns = natural_order(candidates)
                raise question(problem, {f"data.marker={column}": f"the values of {column}" for column in columns})
            if markers - {""}:
                raise InputError(f"{problem} They have: {listing(natural_order(markers - {''}), 20)}.")
            raise InputError(
                f"{problem} They have no markers at all. Name their column as data.marker, or their file as "
                "data.event_file."
            )
