"""Parses the command line, and turns errors into one message and an exit status."""

import argparse
import atexit
import gc
import io
import signal
import sys
from collections.abc import Sequence

from qeegnet import __version__
from qeegnet.environment import environment
from qeegnet.errors import DISK_FULL, InputError, RunError, Stopped
from qeegnet.messages import showing_messages

_SETTINGS_HELP = """\
settings:
  group=preset      data=files  split=loso  model=eegnet  recipe=paper
  a.b=value         data.path=FOLDER  'data.band=[4,38]'  model.head.n_qubits=6  recipe.epochs=50
  --config FILE     a YAML file of settings, such as a run's config.yaml
Presets apply first, then files, then single values. `qeegnet list` shows the presets, and
`qeegnet train --print-config` every setting."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qeegnet",
        description="Train, compare and deploy hybrid quantum-classical EEG decoders.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qeegnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, summary: str, takes_settings: bool = False) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name,
            prog=f"qeegnet {name}",
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            usage=f"qeegnet {name} {usage}",
            epilog=_SETTINGS_HELP if takes_settings else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if takes_settings and name not in ("compare", "sweep", "reproduce"):
            subparser.add_argument("--print-config", action="store_true", help="print the settings and stop")
        if name in ("train", "predict", "compare", "sweep", "reproduce"):
            subparser.add_argument("--yes", action="store_true", help="agree to the use of a remote quantum device")
        if name in ("predict", "calibrate", "live", "export", "report"):
            subparser.add_argument("--allow-code", action="store_true", help="import the code of your own parts")
        return subparser

    command("train", "[SETTING ...]", "train a model on every fold, and score it", takes_settings=True)
    prepare = command(
        "prepare",
        "[--report] [SETTING ...]",
        "fetch, preprocess and cache the data, and print what they hold",
        takes_settings=True,
    )
    prepare.add_argument("--report", action="store_true", help="also write a page with pictures of the data")
    predict = command(
        "predict",
        "CHECKPOINT... FILE... --output CSV [data.SETTING ...]",
        "predict recordings with a checkpoint or an ensemble",
    )
    predict.add_argument("--output", "-o", required=True, metavar="CSV", help="the table to write, a row per trial")
    calibrate = command(
        "calibrate", "CHECKPOINT FILE... --output CHECKPOINT", "give an aligned model a user's reference"
    )
    calibrate.add_argument("--output", "-o", required=True, metavar="CHECKPOINT", help="the checkpoint to write")
    live = command(
        "live",
        "CHECKPOINT [--stream NAME] [--markers NAME] [--output CSV] [data.SETTING ...]",
        "decode a headset's LSL stream as it arrives",
    )
    live.add_argument("--stream", metavar="NAME", help="the EEG stream; default: the only one")
    live.add_argument("--markers", metavar="NAME", help="a stream of markers to cut round; default: sliding windows")
    live.add_argument("--output", "-o", metavar="CSV", help="a table to append the predictions to")
    live.add_argument("--calibrate", type=float, metavar="SECONDS", help="take an aligned model's reference first")
    live.add_argument("--replay", metavar="FILE", help="play this recording in place of a headset")
    compare = command(
        "compare",
        "--models A,B,... [--controls] [SETTING ...]",
        "run models on the same folds, and test their differences",
        True,
    )
    compare.add_argument("--models", required=True, metavar="A,B,...", help="presets, or settings files")
    compare.add_argument("--controls", action="store_true", help="add each quantum model's matched controls")
    sweep = command(
        "sweep", "FILE [--trials N] [SETTING ...]", "search for the best settings, on validation trials", True
    )
    sweep.add_argument("--trials", metavar="N", help="trials in all, in place of the file's number")
    reproduce = command("reproduce", "STUDY [--only A,B] [SETTING ...]", "run a paper's study", True)
    reproduce.add_argument("--only", default="", metavar="A,B", help="only these of its parts")
    report = command("report", "FOLDER", "write the full report of a run, comparison, study or sweep")
    report.add_argument("folder", metavar="FOLDER")
    circuit = command(
        "circuit", "[CHECKPOINT] [SETTING ...]", "draw a model's circuit, and measure what it can do", True
    )
    circuit.add_argument("--output", "-o", metavar="FILE", help="also draw it to a .svg, .png or .pdf file")
    circuit.add_argument("--analyse", action="store_true", help="expressibility, entanglement and gradient variance")
    export = command("export", "CHECKPOINT --format onnx|qasm --output FILE", "write a model in another format")
    export.add_argument("checkpoint", metavar="CHECKPOINT")
    export.add_argument("--format", required=True, choices=["onnx", "qasm"])
    export.add_argument("--output", "-o", required=True, metavar="FILE")
    command("doctor", "", "show what this machine can run, whether it is right, and how fast")
    command("list", "", "show the presets")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 the user's input was at fault, 1 otherwise."""
    given = list(sys.argv[1:] if argv is None else argv)
    # `--report=false` is the setting of that name, not the flag of `prepare`.
    spelt = [word.removeprefix("--") if word.startswith("--report=") else word for word in given]
    options, words = build_parser().parse_known_args(spelt)
    from qeegnet.cli import commands, show

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a class's name may be beyond the terminal's encoding
    # Importing torch makes a million objects that live to the end. Not searching them for cycles saves a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    agreed = {"QEEGNET_YES": "1"} if getattr(options, "yes", False) else {}
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as clean a stop as Ctrl-C
    try:
        with showing_messages(exclusively=True), environment(agreed):
            getattr(commands, f"{options.command}_command")(options, words)
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print("\nStopped.", file=sys.stderr)
        if isinstance(stop, Stopped):
            again = [word for word in given if not word.removeprefix("--").startswith("out=")]
            print(f"Finished work is kept. To go on:\n  {show.command(*again, f'out={stop.folder}')}", file=sys.stderr)
        return 1
    except OSError as error:
        if error.strerror is None:
            raise
        if error.errno in DISK_FULL:
            print(
                f"Error: {error.filename or 'a file'} cannot be written: {error.strerror}. What was there is intact. "
                "Free some space, and run the same command with the same `out` to go on.",
                file=sys.stderr,
            )
            return 1
        print(f"Error: {error.filename or 'a file'}: {error.strerror}.", file=sys.stderr)
        return 2 if isinstance(error, PermissionError | NotADirectoryError | FileExistsError) else 1
    finally:
        signal.signal(signal.SIGTERM, terminate)
    return 0
