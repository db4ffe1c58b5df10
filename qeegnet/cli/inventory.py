"""What `qeegnet prepare` prints."""

from qeegnet.cli.show import table
from qeegnet.data.inventory import Inventory

_MOST_NOTES = 40


def show_inventory(found: Inventory) -> None:
    header, rows, total = found.class_table()
    table(header, rows, [total] if len(rows) > 1 else [], left=2)
    for name, value, origin in found.facts():
        print(f"{name + ':':<11}{value}")
        if origin:
            print(f"{'':<11}{origin}")
    for note in found.notes[:_MOST_NOTES]:
        print(f"Note:      {note}")
    if len(found.notes) > _MOST_NOTES:
        print(f"Note:      There are {len(found.notes) - _MOST_NOTES:,} more notes, which --report lists.")
    if found.cache:
        print(f"Cache:     {found.cache}")
