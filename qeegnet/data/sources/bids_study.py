"""What a BIDS folder says about its recordings as a whole: their tasks, and their subjects' groups."""

from dataclasses import replace

from qeegnet.data.ids import id_key, natural_order
from qeegnet.data.questions import as_list, question
from qeegnet.data.readers.bids import bids_root, entities, is_bids
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, counted, listing, suggest


def of_chosen_tasks(entries: list[Entry], settings: DataSettings) -> list[Entry]:
    """Several tasks are pooled only if data.tasks names them, or if they are the labels."""
    tasks = [entities(entry.name).get("task", "") for entry in entries]
    present = natural_order(filter(None, tasks))
    for task in settings.tasks or []:
        if task not in present:
            hint = suggest(task, present) if present else "Only BIDS names have tasks."
            raise InputError(f'data.tasks: there is no task "{task}". {hint}')
    if settings.tasks:
        return _noting_versions([entry for entry, task in zip(entries, tasks, strict=True) if task in settings.tasks])
    if len(present) > 1 and "label" not in entries[0].tags:
        readings = {f"data.tasks={task}": f"the task {task}" for task in present}
        readings[f"data.tasks={as_list(present)}"] = "all of them, pooled"
        raise question(f"{settings.path} holds {len(present)} tasks.", readings)
    return _noting_versions(entries)


def _noting_versions(entries: list[Entry]) -> list[Entry]:
    """Recordings that were acquired or processed in several ways may not belong together, or be copies."""
    for entity, short in (("acquisition", "acq"), ("processing", "proc"), ("description", "desc")):
        kinds = natural_order(entities(entry.name).get(entity, "none") for entry in entries)
        if len(kinds) > 1:
            note = (
                f"Files of several kinds of {entity} are pooled: {listing(kinds)}. "
                f"To use one kind, add 'data.pattern=**/*_{short}-NAME_*'."
            )
            entries = [replace(entry, notes=(*entry.notes, note)) for entry in entries]
    return entries


def with_groups(entries: list[Entry], settings: DataSettings) -> list[Entry]:
    """Labels each recording with its subject's value in the column data.group of participants.tsv."""
    first = entries[0].paths[0]
    root = bids_root(first) if is_bids(first) else None
    path = root / "participants.tsv" if root else None
    lacks_labels = settings.window and not settings.events and "label" not in entries[0].tags
    if path is None or not path.is_file():
        if settings.group:
            raise InputError(f"data.group names a column of BIDS's participants.tsv, and {settings.path} has none.")
        return entries
    if not (settings.group or lacks_labels):
        return entries
    from qeegnet.data.readers.markers import label_names
    from qeegnet.data.readers.table import read_table

    table = read_table(path, str(path), ["participant_id"], settings.encoding)
    columns = {name: label_names(table.text(name)).tolist() for name in table.header if name != "participant_id"}
    if not settings.group:
        values = {name: natural_order(filter(None, cells)) for name, cells in columns.items()}
        readings = {
            f"data.group={name}": f"the classes {listing(own)}" for name, own in values.items() if 1 < len(own) < 6
        }
        if readings:
            raise question("The windows need labels: those of data.events, or a column of participants.tsv.", readings)
        return entries
    if settings.group not in columns:
        raise InputError(f'data.group: {path} has no column "{settings.group}". {suggest(settings.group, columns)}')
    subjects = [id_key(name.removeprefix("sub-")) for name in table.text("participant_id")]
    groups = dict(zip(subjects, columns[settings.group], strict=True))
    labels = {entry.name: groups.get(id_key(entry.subjects[0]), "") for entry in entries}
    unknown = natural_order(entry.subjects[0] for entry in entries if not labels[entry.name])
    if not any(labels.values()):
        raise InputError(
            f"data.group: {path} gives no {settings.group} for any of these subjects. Choose another column."
        )
    left_out = f"{counted(len(unknown), 'subject')} with no {settings.group} in participants.tsv: {listing(unknown)}"
    return [
        replace(
            entry,
            tags=entry.tags | {"label": labels[entry.name]},
            tag_origins=entry.tag_origins | {"label": f"the column {settings.group} of participants.tsv"},
            notes=(*entry.notes, f"Left out: {left_out}.") if unknown else entry.notes,
        )
        for entry in entries
        if labels[entry.name]
    ]
