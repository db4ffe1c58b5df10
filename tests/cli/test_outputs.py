"""No command replaces a file that is not its own kind of output."""

import shutil
from pathlib import Path

import pytest

from qeegnet import InputError, load, train
from tests.recordings import files, noise, write_edf, write_npz


@pytest.fixture(scope="module")
def aligned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aligned")
    results = train(*files(write_npz(folder / "a.npz"), "data.align=euclidean", "recipe.epochs=1", f"out={folder}/run"))
    return results.folder / results["folds"][0]["checkpoint"]


def test_a_forgotten_output_name_costs_no_recording(refused, aligned):
    recordings = [write_edf(f"rec/{name}.edf", noise(3, 1280)) for name in "ab"]
    before = Path(recordings[0]).read_bytes()
    assert "is not a table of predictions" in refused("predict", aligned, "--output", *recordings)
    assert Path(recordings[0]).read_bytes() == before


COMMANDS = [
    ("predict", "trials.npz", "out.csv"),
    ("calibrate", "trials.npz", "out.ckpt"),
    ("export", "--format=qasm", "out.qasm"),
    *(("circuit", "--yes", f"out.{suffix}") for suffix in ("svg", "png", "pdf")),
]


@pytest.mark.parametrize(("command", "word", "output"), COMMANDS)
def test_a_command_replaces_its_own_output_and_nothing_else(cli, refused, aligned, command, word, output):
    words = [command, aligned, *([word] if command != "circuit" else []), "--output", output]
    write_npz()
    Path(output).touch()
    assert [cli(*words).status for _ in range(2)] == [0, 0]
    for content in (b"subject,file,prediction,mine\n1,a,b,c\n", b"\n", b"OPENQASM 2.0;\n", aligned.read_bytes()):
        Path(output).write_bytes(content)
        assert "left as it is" in refused(*words) and Path(output).read_bytes() == content


def test_predictions_do_not_replace_a_runs_own(refused, aligned):
    shutil.copy(aligned.with_name("predictions.csv"), "p.csv")
    assert "left as it is" in refused("predict", aligned, write_npz(), "--output", "p.csv")


def test_a_decoder_replaces_only_a_checkpoint_or_its_own_export(aligned):
    decoder = load(aligned)
    for write, name in ((decoder.save, "a.ckpt"), (decoder.export, "a.onnx")):
        Path(name).write_text("mine")
        with pytest.raises(InputError, match="left as it is"):
            write(name)
        Path(name).unlink()
        write(name)
        write(name)


def test_a_decoder_does_not_replace_a_folds_own_checkpoint():
    path = train(*files(write_npz(), "model=majority")).to_frame().checkpoint[0]
    with pytest.raises(InputError, match="belongs to a run"):
        load(path).save(path)
