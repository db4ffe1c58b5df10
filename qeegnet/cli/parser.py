"""The commands, their flags and their help, which is written to fit 80 columns."""

import argparse
import sys
from collections.abc import Iterable
from inspect import cleandoc
from typing import NoReturn

from qeegnet import __version__
from qeegnet.errors import suggest
from qeegnet.messages import say

_START = """\
to start with simulated EEG, which needs no download:
  qeegnet train
  qeegnet compare --models eegnet,qeegnet --controls split=loso

`qeegnet COMMAND --help` explains a command and gives examples."""

_SETTINGS = """\
settings:
  group=preset    data=files  split=loso  model=eegnet  recipe=paper
  a.b=value       data.path=FOLDER  'data.band=[4,38]'  recipe.epochs=50
  --config FILE   a YAML file of settings, such as a run's config.yaml
  Presets apply first, then files, then single values. `qeegnet list` shows
  the presets, and `qeegnet list settings` explains every setting."""

_SETTING = ("SETTING", "a preset, a value or a file: see below")
_SIGNAL = (
    "data.SETTING",
    "where this signal differs from the training's, such as\ndata.units=mV; also device= and model.circuits.shots=",
)
_CHECKPOINT = ("CHECKPOINT", "a trained model: a best.ckpt under a run's folds/")
_CHECKPOINTS = (
    "CHECKPOINT",
    "a trained model: a best.ckpt, or a run's folder.\nThe probabilities of several are averaged",
)
_HELP_COLUMN = 22


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        say(f"Error: {message.rstrip('.?')}{'?' if message.endswith('?') else '.'}", sys.stderr)
        self.exit(2, f"`{self.prog} --help` gives examples.\n")

    def _check_value(self, action: argparse.Action, value: str) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(f'"{value}" is no {action.dest}. {suggest(value, action.choices)}')


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=_HELP_COLUMN)
        self._action_max_length = _HELP_COLUMN  # so that flags line up with the arguments above them


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qeegnet",
        description="Train, compare and deploy hybrid quantum-classical EEG decoders.",
        epilog=_START,
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qeegnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")
    for add in (_add_training, _add_studies, _add_deployment, _add_information):
        add(commands)
    return parser


def command_parsers(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    return next(dict(action.choices) for action in parser._actions if isinstance(action, argparse._SubParsersAction))


def _command(
    commands: argparse._SubParsersAction,
    name: str,
    usage: str,
    summary: str,
    about: str,
    arguments: Iterable[tuple[str, str]],
    examples: Iterable[str],
) -> argparse.ArgumentParser:
    """`arguments` are the words without a flag, which the commands sort out themselves."""
    explained = dict(arguments)
    rows = [
        f"  {word:<{_HELP_COLUMN - 2}}" + text.replace("\n", "\n" + " " * _HELP_COLUMN)
        for word, text in explained.items()
    ]
    description = [cleandoc(about), "\n".join(["arguments:", *rows])] if rows else [cleandoc(about)]
    epilog = [_SETTINGS] if "SETTING" in explained else []
    epilog.append("\n  ".join(["examples:", *(f"qeegnet {name} {example}".strip() for example in examples)]))
    parser = commands.add_parser(
        name,
        prog=f"qeegnet {name}",
        help=summary,
        description="\n\n".join(description),
        usage=f"qeegnet {name} {usage}",
        epilog="\n\n".join(epilog),
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    if explained.keys() & {"SETTING", "data.SETTING"}:
        parser.add_argument("--print-config", action="store_true", help="print the settings that would apply, and stop")
    if name in ("train", "predict", "compare", "sweep", "reproduce"):
        parser.add_argument("--yes", action="store_true", help="agree to the use of a remote quantum device")
    if name in ("predict", "calibrate", "live", "export", "report", "circuit"):
        parser.add_argument(
            "--allow-code",
            action="store_true",
            help="run the Python files that a checkpoint names; only if you trust it",
        )
    return parser


def _add_training(commands: argparse._SubParsersAction) -> None:
    _command(
        commands,
        "train",
        "[SETTING ...]",
        "train a model, and score it on trials it has not seen",
        """Train a model on every fold (one division of the trials into training and
        test), and score it. The results, the trained models and report.html go to
        out=FOLDER, or to a new folder under checkpoints/. The same command with the
        same out= goes on where it stopped, and with more seeds= adds those.""",
        [_SETTING],
        ["", "model=eegnet split=loso recipe.epochs=50 out=first_run", "data=files data.path=recordings data.tmax=4"],
    )
    prepare = _command(
        commands,
        "prepare",
        "[--report] [SETTING ...]",
        "read and preprocess the data, and print what they hold",
        """Fetch, preprocess and cache the data, and print their subjects, classes and
        channels. Use it to check that your files are understood before you train.""",
        [_SETTING],
        ["data=files data.path=recordings data.tmax=4 --report", "data=moabb data.name=BNCI2014_001"],
    )
    prepare.add_argument("--report", action="store_true", help="also write a page with pictures of the data")


def _add_studies(commands: argparse._SubParsersAction) -> None:
    compare = _command(
        commands,
        "compare",
        "--models A,B,... [--controls]\n                       [--vary NAME=V1,V2] [SETTING ...]",
        "train several models, and test their differences",
        """Train several models on the same folds, and test whether their scores differ
        by more than chance. Always guessing the commonest class is added as the
        model "majority". compare.metric=auroc chooses the score that is tested.
        Finished runs' folders are compared as they are, with no training.""",
        [_SETTING],
        [
            "--models eegnet,csp_lda split=loso",
            "--models qeegnet --controls split=loso 'seeds=[0,1,2]'",
            "--models qeegnet --vary model.head.n_qubits=2,4,6",
        ],
    )
    compare.add_argument(
        "--models",
        required=True,
        metavar="A,B,...",
        help="presets from `qeegnet list model`, settings files, file.py:name, or run folders",
    )
    compare.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=V1,V2",
        help="run each model with each of these values; several of these flags make a grid",
    )
    compare.add_argument(
        "--controls",
        action="store_true",
        help="also train each quantum model with its circuit replaced or weakened, to tell whether the circuit helped",
    )
    sweep = _command(
        commands,
        "sweep",
        "FILE [--trials N] [SETTING ...]",
        "search for the best settings",
        """Try many settings, judge each on the validation data, and write the best to
        best.yaml. The test data stay untouched.""",
        [("FILE", "what to search: a name from `qeegnet list sweep`,\nor a YAML file of your own"), _SETTING],
        ["qeegnet --trials 10", "my_sweep.yaml data=bcic2a sweep.sampler=random"],
    )
    sweep.add_argument("--trials", metavar="N", help="how many settings to try, in place of the file's number")
    reproduce = _command(
        commands,
        "reproduce",
        "STUDY [--only A,B] [SETTING ...]",
        "run a paper's study",
        """Run the comparisons of a paper, and show the results beside the published
        ones. data= runs the same study on other data.""",
        [("STUDY", "a name from `qeegnet list study`, or a YAML file"), _SETTING],
        ["qeegnet_table2", "shots_and_noise --only shots data=simulated"],
    )
    reproduce.add_argument(
        "--only", default="", metavar="A,B", help="only these parts; `qeegnet list STUDY` shows them"
    )
    report = _command(
        commands,
        "report",
        "FOLDER",
        "write the full report of earlier results",
        """Write report.html again, adding what takes longer to draw: embeddings,
        learned filters and measured costs.""",
        [("FOLDER", "what train, compare, sweep or reproduce wrote")],
        ["first_run"],
    )
    report.add_argument("folder", metavar="FOLDER", help=argparse.SUPPRESS)


def _add_deployment(commands: argparse._SubParsersAction) -> None:
    predict = _command(
        commands,
        "predict",
        "CHECKPOINT... FILE... --output CSV [data.SETTING ...]",
        "classify recordings with a trained model",
        """Preprocess recordings as the model's training did, and write each trial's
        predicted class and probabilities. Trials with a label are also scored.""",
        [_CHECKPOINTS, ("FILE", "a recording, such as an .edf, .fif or .npz file"), _SIGNAL],
        ["first_run new.edf --output predictions.csv", "best.ckpt new.edf -o windows.csv data.stride=0.5"],
    )
    predict.add_argument("--output", "-o", metavar="CSV", help="the table to write, a row per trial (required)")
    calibrate = _command(
        commands,
        "calibrate",
        "CHECKPOINT FILE... --output NEW [data.SETTING ...]",
        "adapt an aligned model to a new user",
        """For a model trained with data.align=euclidean: measure a user's average
        covariance, and save it with the model, which can then classify their trials
        one at a time. No labels are needed.""",
        [_CHECKPOINT, ("FILE", "a recording of the new user"), _SIGNAL],
        ["best.ckpt user.edf --output user.ckpt"],
    )
    calibrate.add_argument("--output", "-o", metavar="NEW", help="the checkpoint to write (required)")
    live = _command(
        commands,
        "live",
        "CHECKPOINT [--stream NAME] [--markers NAME]\n                    [--output CSV] [data.SETTING ...]",
        "classify a headset's signal as it arrives",
        """Classify EEG from a Lab Streaming Layer (LSL) stream as it arrives, and
        publish the predictions as another stream. Ctrl-C ends it.""",
        [_CHECKPOINTS, _SIGNAL],
        ["best.ckpt --replay recording.edf", "best.ckpt --stream MyHeadset --output live.csv data.stride=0.25"],
    )
    live.add_argument("--stream", metavar="NAME", help="the EEG stream; default: the only one")
    live.add_argument(
        "--markers", metavar="NAME", help="a stream of markers to cut trials at; default: sliding windows"
    )
    live.add_argument("--output", "-o", metavar="CSV", help="a table to append the predictions to")
    live.add_argument(
        "--calibrate", type=float, metavar="SECONDS", help="first adapt an aligned model to this user, for so long"
    )
    live.add_argument("--replay", metavar="FILE", help="play this recording in place of a headset")
    export = _command(
        commands,
        "export",
        "CHECKPOINT --output FILE [--format onnx|qasm]",
        "write a trained model as ONNX or OpenQASM",
        """Write a trained network as ONNX, to run it without Python, or its circuit as
        OpenQASM 2.0, to run it with other quantum software.""",
        [_CHECKPOINT],
        ["best.ckpt --output model.onnx", "best.ckpt --output circuit.qasm"],
    )
    export.add_argument("checkpoint", metavar="CHECKPOINT", help=argparse.SUPPRESS)
    export.add_argument("--output", "-o", required=True, metavar="FILE", help="the file to write")
    export.add_argument("--format", choices=["onnx", "qasm"], help="default: the ending of the file's name")


def _add_information(commands: argparse._SubParsersAction) -> None:
    circuit = _command(
        commands,
        "circuit",
        "[CHECKPOINT] [--output FILE] [--analyse] [SETTING ...]",
        "draw a model's quantum circuits",
        """Draw the circuits of a trained model, or those that the settings describe.
        With an IBM back end, also say what they would cost there.""",
        [_CHECKPOINT, _SETTING],
        ["model.head.n_qubits=6 --analyse", "best.ckpt --output circuit.svg"],
    )
    circuit.add_argument("--output", "-o", metavar="FILE", help="also draw it to a .svg, .png or .pdf file")
    circuit.add_argument("--analyse", action="store_true", help="also measure what each can do, and what it has learnt")
    info = _command(
        commands,
        "info",
        "[PATH]",
        "describe a checkpoint or a run, or list a folder of runs",
        """Say what a checkpoint or a run is. For a folder of runs, comparisons and
        sweeps, print a line for each, with its date and its score. No code of yours
        is run.""",
        [("PATH", "a checkpoint or a folder; default: checkpoints")],
        ["", "first_run", "best.ckpt"],
    )
    info.add_argument("path", metavar="PATH", nargs="?", default="checkpoints", help=argparse.SUPPRESS)
    _command(
        commands,
        "list",
        "[WORD ...]",
        "show the presets and the settings",
        "Show the presets: ready-made choices of data, model, split and recipe.",
        [
            (
                "WORD",
                "data, model, split, recipe, study, sweep, backbone or\n"
                "settings shows that group; a preset's name shows "
                "its\nfile; any other word is searched for",
            )
        ],
        ["model", "data=bcic2a", "settings", "p300"],
    )
    _command(
        commands,
        "doctor",
        "",
        "check this machine and the installation",
        """Show what is installed, and check that each device (CPU or GPU) gives the
        right numbers, and how fast.""",
        [],
        [""],
    )
    completion = _command(
        commands,
        "completion",
        "SHELL",
        "set up the Tab key for qeegnet in your shell",
        """Print a script with which the Tab key completes commands, flags, presets and
        settings. Load it in your shell's start-up file, such as ~/.bashrc. In zsh,
        load it after compinit.""",
        [("SHELL", "bash, zsh, fish or powershell")],
        [
            "bash > ~/.qeegnet.bash && source ~/.qeegnet.bash",
            "zsh > ~/.qeegnet.zsh && source ~/.qeegnet.zsh",
            "fish > ~/.config/fish/completions/qeegnet.fish",
        ],
    )
    completion.add_argument(
        "shell", metavar="SHELL", choices=["bash", "zsh", "fish", "powershell"], help=argparse.SUPPRESS
    )
