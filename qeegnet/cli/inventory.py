"""What `qeegnet prepare` prints."""

from qeegnet.cli.show import table
from qeegnet.data.ids import natural_order
from qeegnet.data.inventory import Inventory
from qeegnet.errors import counted, listing


def show_inventory(found: Inventory) -> None:
    classes = natural_order(name for counts in found.counts.values() for name in counts)
    rows = [
        [
            subject,
            listing(natural_order(found.sessions[subject]), 6),
            *(f"{found.counts[subject][name]:,}" for name in classes),
        ]
        for subject in natural_order(found.counts)
    ]
    total = ["all", "", *(f"{sum(counts[name] for counts in found.counts.values()):,}" for name in classes)]
    table(["subject", "sessions", *(name or "no label" for name in classes)], rows, [total] * (len(rows) > 1), left=2)
    layout, sizes = found.layout, sorted(found.amplitudes)
    print(f"Channels:  {len(layout.ch_names)} ({listing(layout.ch_names, 256)})")
    stored = f", from {layout.file_sfreq:g} Hz" * (layout.file_sfreq != layout.sfreq)
    print(
        f"Rate:      {layout.sfreq:g} Hz{stored}; trials of {layout.n_times} samples, "
        f"{layout.n_times / layout.sfreq:.4g} s"
    )
    spread = f" (recordings range from {sizes[0]:.3g} to {sizes[-1]:.3g})" * (len(sizes) > 1)
    print(f"Amplitude: {sizes[len(sizes) // 2]:.3g} microvolts{spread}")
    print(
        "Dropped:   "
        f"{'; '.join(counted(n, 'trial') + ' ' + reason for reason, n in found.dropped.items()) or 'nothing'}"
    )
    for note in found.notes:
        print(f"Note:      {note}")
    if found.cache:
        print(f"Cache:     {found.cache}")
