import re
import shlex

import pytest

from qeegnet.cli import main
from qeegnet.cli.parser import build_parser, command_parsers
from qeegnet.runs.settings import compose


@pytest.fixture(autouse=True)
def _eighty_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("command", command_parsers(build_parser()))
def test_help_fits_explains_each_argument_and_gives_examples_that_parse(command):
    parser = command_parsers(build_parser())[command]
    text = parser.format_help()
    usage, _, rest = text.partition("\n\n")
    assert max(map(len, text.splitlines())) <= 80 and all(action.help for action in parser._actions)
    assert all(word in rest for word in re.findall(r"[A-Z]{3,}", usage))
    assert ("--print-config" in text) == ("SETTING" in usage)
    examples = text.partition("examples:\n")[2].splitlines()
    assert examples
    for example in examples:
        _, words = build_parser().parse_known_args(shlex.split(example.partition(">")[0])[1:])
        if "SETTING ...]" in usage and "data.SETTING" not in usage:
            compose(word for word in words if "=" in word and not word.startswith("sweep."))


def test_no_command_gives_the_help_and_a_misspelt_one_its_name(cli, capsys):
    status, _, err = cli()
    assert status == 2 and "qeegnet train" in err and max(map(len, err.splitlines())) <= 80
    with pytest.raises(SystemExit, match="2"):
        main(["trian"])
    assert 'Did you mean "train"?' in capsys.readouterr().err


def test_list_gives_each_preset_one_line_of_80_columns(cli):
    presets, _, backbones = cli("list").out.partition("Backbones")
    assert ["split=loso", "Leave one subject out."] in [line.split(None, 1) for line in presets.splitlines()]
    assert "\n " not in presets and max(map(len, (presets + backbones).splitlines())) <= 80


@pytest.mark.parametrize(
    ("word", "shown", "left_out"),
    [
        ("models", "model=eegnet", "split=loso"),
        ("settings", "recipe.epochs", "split=loso  "),
        ("data=bcic2a", "BNCI2014_001", "bcic2b"),
        ("P300", "data=simulated_p300", "model=eegnet"),
    ],
)
def test_list_takes_a_group_a_preset_or_a_word(cli, word, shown, left_out):
    out = cli("list", word).out
    assert shown in out and left_out not in out


def test_list_refuses_a_word_that_nothing_mentions(refused):
    assert 'Did you mean "model"' in refused("list", "modle")
