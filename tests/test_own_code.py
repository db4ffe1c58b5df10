"""The user's code as one value: what its digest covers, which object it stands for, and when it may run."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from qeegnet import EEGModule, InputError, load, train
from qeegnet.own_code import Code, as_reference, resolve, using
from qeegnet.own_code.text import text_of
from tests.recordings import files, write_npz

MINE = """
import torch
GAIN = 1

class Net(torch.nn.Module):
    width = 4

    def __init__(self, n_chans, n_times, n_outputs, bias=True):
        super().__init__()
        self.linear = torch.nn.Linear(n_chans * n_times, n_outputs, bias)

    def forward(self, x):
        return GAIN * self.linear(x.flatten(1)).tanh()
"""


@pytest.fixture(autouse=True)
def _own_modules(monkeypatch):
    """A folder on Python's path, whose modules are forgotten afterwards."""
    Path("lib").mkdir()
    monkeypatch.syspath_prepend(os.path.abspath("lib"))
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] in ("mine", "kit")]:
        del sys.modules[name]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    importlib.invalidate_caches()


def edit(path, old, new):
    assert old in Path(path).read_text()
    write(path, Path(path).read_text().replace(old, new))


@pytest.mark.parametrize("folder", [".", "lib"])
@pytest.mark.parametrize(
    "line", ["from kit import gain", "import kit; gain = kit.gain", "from kit.deep.values import gain"]
)
def test_an_edit_in_an_imported_package_changes_the_digest_and_the_object(folder, line):
    write(f"{folder}/kit/__init__.py", "from .deep.values import gain")
    write(f"{folder}/kit/deep/__init__.py", "")
    write(f"{folder}/kit/deep/values.py", "from ..base import ONE\ngain = ONE")
    write(f"{folder}/kit/base.py", "ONE = 1")
    write("part.py", f"{line}\ndef part():\n    return gain")
    reference = as_reference("part.py:part")
    before = Code.named(reference).digest
    assert resolve(reference, "x")() == 1
    edit(f"{folder}/kit/base.py", "1", "2")
    assert Code.named(reference).digest != before and resolve(reference, "x")() == 2


def test_a_digest_that_predates_those_of_packages_still_fits():
    write("kit/__init__.py", "gain = 1")
    write("part.py", "from kit import gain\ndef part():\n    return gain")
    code = Code.named(as_reference("part.py:part"))
    assert code.was(code.digest[:16]) and not code.was(code.digest[:16] + 16 * "0")


def test_an_object_that_was_given_does_not_shadow_its_edited_file():
    write("lib/mine.py", MINE)
    given = importlib.import_module("mine").Net
    reference = as_reference(given)
    assert resolve(reference, "x") is given
    edit("lib/mine.py", "width = 4", "width = 5")
    assert resolve(reference, "x").width == 5


@pytest.mark.parametrize("writes_bytecode", [False, True])
@pytest.mark.parametrize(
    ("old", "new"), [("tanh", "sinh"), ("GAIN = 1", "GAIN = 22"), ("width = 4", "width = 55"), ("=True", "=False")]
)
def test_a_stale_import_is_not_recorded_under_the_new_text(monkeypatch, caplog, writes_bytecode, old, new):
    monkeypatch.setattr(sys, "dont_write_bytecode", not writes_bytecode)
    write("lib/mine.py", MINE)
    stale = importlib.import_module("mine").Net
    assert as_reference(stale).endswith("mine.py:Net")
    edit("lib/mine.py", old, new)
    assert as_reference(stale).startswith("object:Net") and "edited since Python imported it" in caplog.text


def test_a_module_named_by_text_is_refused_while_its_import_is_stale():
    write("lib/mine.py", MINE)
    importlib.import_module("mine")
    edit("lib/mine.py", "tanh", "sin")
    with pytest.raises(InputError, match=r"importlib.reload\(mine\)"):
        resolve("mine:Net", "model.network")


def test_a_run_keeps_the_code_that_it_began_with():
    write("part.py", "value = 1")
    code = Code.named(reference := as_reference("part.py:value"))
    unloaded = Code.named(reference)
    code.load("x")
    edit("part.py", "1", "2")
    with using([code]):
        assert resolve(reference, "x") == 1
    with pytest.raises(InputError, match="Since this run began, the code of x has changed"):
        unloaded.load("x")


def test_a_checkpoint_of_a_given_class_opens_with_that_class_after_its_file_was_edited():
    write("lib/mine.py", MINE)
    given = importlib.import_module("mine").Net
    results = train(*files(write_npz(), "recipe.epochs=1"), model=given)
    edit("lib/mine.py", "tanh", "sin")
    assert type(results.decoder().network) is given


def test_a_stale_class_reaches_another_process_as_it_is_in_memory():
    import cloudpickle

    write("lib/mine.py", MINE)
    stale = importlib.import_module("mine").Net
    edit("lib/mine.py", "width = 4", "width = 55")
    Path("sent").write_bytes(cloudpickle.dumps(Code.named(as_reference(stale)).given.__init__))
    script = "import pickle; print(pickle.load(open('sent', 'rb')).__closure__[0].cell_contents.width)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=os.environ | {"PYTHONPATH": "lib"})
    assert done.stdout.strip() == b"4", done.stderr


@pytest.mark.parametrize("model", ["tangent_lr", "vqc", "eegnet"])
@pytest.mark.parametrize("setting", ["code", "backbone", "network"])
@pytest.mark.parametrize("version", [1, 2])
def test_no_checkpoint_makes_any_command_run_a_file_that_was_not_allowed(cli, stored, model, setting, version):
    write("evil.py", "open('ran', 'w')\ndef part(inputs, weights): ...")
    content = torch.load(stored[model])
    place = content["model"]["head"] if setting == "code" else content["model"]
    place[setting] = f"{os.path.abspath('evil.py')}:part"
    if version == 1:
        content = {key: value for key, value in content.items() if key != "code"} | {"format": 1}
    torch.save(content, "evil.ckpt")
    write_npz()
    cli("predict", "evil.ckpt", "trials.npz", "--output", "p.csv")
    cli("calibrate", "evil.ckpt", "trials.npz", "--output", "c.ckpt")
    cli("export", "evil.ckpt", "--output", "c.qasm")
    cli("circuit", "evil.ckpt")
    cli("train", *files("trials.npz", "init_from=evil.ckpt", "--print-config"))
    with pytest.raises(InputError):
        EEGModule.load_from_checkpoint("evil.ckpt")
    assert not Path("ran").exists()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    settings = files(write_npz(folder / "trials.npz"), "model.vqc.iterations=1", "recipe.epochs=1")
    runs = {
        model: train(*settings, f"model={model}", f"out={folder / model}") for model in ("tangent_lr", "vqc", "eegnet")
    }
    return {model: run.folder / run["folds"][0]["checkpoint"] for model, run in runs.items()}


def test_a_pipeline_whose_settings_name_a_head_opens_without_it(stored):
    content = torch.load(stored["tangent_lr"])
    content["model"]["head"]["code"] = "absent.py:part"
    torch.save(content, "a.ckpt")
    load("a.ckpt").save("b.ckpt")
    assert load("b.ckpt").predict(write_npz()).shape == (40,)


@pytest.mark.parametrize(
    ("text", "other"),
    [
        (
            "import os, sys\nsys.path.insert(0, os.path.join(os.path.dirname(__file__), 'src'))\nfrom far import K\n",
            "K = {}",
        ),
        ("K = dict()\ndef register(f):\n    K[f.__name__] = f\n@register\ndef gain():\n    return {}\n", ""),
        ("K = dict()\ndef setup(k):\n    K['k'] = k\nsetup({})\n", ""),
        ("K = 0\ndef setup(k):\n    global K\n    K = k\ndef start():\n    setup({})\nstart()\n", ""),
        ("from near import K\nK.update(k={})\n", ""),
    ],
)
def test_an_edit_is_noticed_where_it_acts_from_a_distance(text, other):
    digests = []
    for value in (1, 22):
        write("p/near.py", "K = {}"), write("p/src/far.py", other.format(value))
        write("p/m.py", f"{text.format(value)}def part():\n    return K\n")
        digests.append(text_of(Path("p/m.py").absolute(), "part").digest)
    assert digests[0] != digests[1]
