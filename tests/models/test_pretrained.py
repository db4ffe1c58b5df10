"""Pretrained backbones, with random weights that braindecode has saved."""

import json
import pickle
import shutil
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from torch import nn

import qeegnet
from qeegnet.models.braindecode import channel_info
from qeegnet.models.pretrained import backbones
from qeegnet.models.pretrained.weights import load_backbone, pinned
from qeegnet.models.settings import model_for
from qeegnet.models.shape import Shape
from qeegnet.runs.settings import compose

models = pytest.importorskip("braindecode.models")
pytestmark = pytest.mark.filterwarnings("ignore")

NAMES = ["Fp1", "F3", "C3", "P3", "O1"]
SIZES = {
    "CBraMod": {"n_layer": 1, "dim_feedforward": 16},
    "LaBraM": {"num_layers": 1, "mlp_ratio": 0.1},
    "EEGPT": {"depth": 1, "embed_dim": 16},
    "BIOT": {"num_layers": 1, "embed_dim": 16},
    "SignalJEPA": {"transformer__num_encoder_layers": 1, "transformer__num_decoder_layers": 1},
}
RUN = ["data.simulation.n_subjects=2", "data.simulation.n_trials=12", "recipe.epochs=2", "report=false", "jobs=1"]
CBRAMOD = ["model.backbone=CBraMod", "model.backbone_weights=weights"]


def saved(name, names=NAMES, n_times=800, **options):
    kind, names = backbones.PRETRAINED[name.lower()], models.biot.BIOT_CHANNEL_ORDER if name == "BIOT" else names
    signal = {"chs_info": channel_info(names), "n_chans": len(names), "n_times": n_times, "sfreq": kind.sfreq}
    model = kind.kind()(n_outputs=7, **signal, **SIZES[name], **options).eval()
    model.save_pretrained("weights")
    return model


def ours(name, names=NAMES, n_times=800, *words):
    settings = pinned(compose([f"model.backbone={name}", "model.backbone_weights=weights", *words]).model)
    network = model_for(settings).build(Shape(len(names), n_times, 2, None, tuple(names)))
    load_backbone(network)
    return network.eval().backbone


def microvolts(n_times=800):
    return 20 * torch.randn(3, len(NAMES), n_times, generator=torch.Generator().manual_seed(0))


def z_scores(x):
    return (x - x.mean(2, keepdim=True)) / x.std(2, keepdim=True, correction=0)


def assert_same(found, expected):
    torch.testing.assert_close(found.flatten(1), expected.flatten(1), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "scaled", "arguments"),
    [
        ("CBraMod", lambda x: x / 100, {}),
        ("LaBraM", lambda x: x / 100, {"ch_names": NAMES}),
        ("EEGPT", z_scores, {}),
        ("SignalJEPA", lambda x: x, {}),
    ],
)
def test_its_features_are_braindecodes(name, scaled, arguments):
    expected = saved(name)(scaled(microvolts()), return_features=True, **arguments)["features"]
    assert_same(ours(name).encode(microvolts()), expected)


def test_biot_reads_the_derivations_that_the_electrodes_give():
    x = -microvolts().diff(dim=1)  # Fp1-F3 to P3-O1, which are its channels 8 to 11
    x = x / torch.from_numpy(np.quantile(x.abs(), 0.95, 2, keepdims=True)).float()
    expected = saved("BIOT").encoder(x, n_channel_offset=8)
    assert_same(ours("BIOT").encode(microvolts()), expected)


@pytest.mark.parametrize("name", ["EEGPT", "SignalJEPA"])
def test_channels_in_another_order_meet_their_own_weights(name):
    saved(name)
    expected, found = ours(name).encode(microvolts()), ours(name, NAMES[::-1]).encode(microvolts().flip(1))
    assert_same(found.mean(1), expected.mean(1))


def test_eegpt_can_leave_out_a_projection_from_other_channels():
    saved("EEGPT", ["Cz", "Pz"])
    with pytest.raises(qeegnet.InputError, match="chan_proj_type: none"):
        ours("EEGPT")
    assert ours("EEGPT", NAMES, 800, "model.backbone_options={chan_proj_type: none}").model.chans_id.shape == (1, 5)


@pytest.mark.parametrize("name", SIZES)
def test_a_short_trial_is_padded(name):
    saved(name)
    assert ours(name, NAMES, 50).encode(microvolts(50)).isfinite().all()


@pytest.mark.parametrize("name", ["LaBraM", "SignalJEPA"])
def test_an_unknown_electrode_is_an_error(name):
    saved(name)
    with pytest.raises(qeegnet.InputError, match=r"data.exclude=\[Nose\]"):
        ours(name, ["C3", "Nose"])


def test_labram_learns_from_scratch_on_named_channels():
    words = ["model.backbone=LaBraM", "model.backbone_options={num_layers: 1}", "data.resample=200", "data.tmax=1"]
    assert qeegnet.train(*words, *RUN).record["complete"]


@pytest.mark.parametrize("fault", ["missing", "unexpected", "differently shaped"])
def test_weights_that_do_not_fit_are_an_error(fault, refused):
    weights = saved("CBraMod").state_dict()
    weights |= {"unexpected": {"more": torch.ones(1)}, "missing": {}}.get(fault, {"proj_out.0.bias": torch.ones(1)})
    torch.save({k: v for k, v in weights.items() if (fault, k) != ("missing", "proj_out.0.bias")}, "w.pt")
    options = f"model.backbone_options={json.dumps(SIZES['CBraMod'])}"
    assert f"1 {fault} weight" in refused("train", CBRAMOD[0], "model.backbone_weights=w.pt", options, *RUN)


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_pickle_does_not_run(refused):
    Path("w.pt").write_bytes(pickle.dumps(Touch(), 2))
    assert "never opened" in refused("train", CBRAMOD[0], "model.backbone_weights=w.pt", *RUN)
    assert not Path("ran").exists()


def test_a_name_is_fetched_from_the_hub(monkeypatch, tmp_path):
    expected = saved("CBraMod")(microvolts() / 100, return_features=True)["features"]
    Path("weights").rename("served")

    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            file = Path("served", self.path.removeprefix("/lab/model/resolve/main/"))
            self.send_response(200)
            for header in {"ETag": file.stem, "X-Repo-Commit": "0" * 40, "Content-Length": file.stat().st_size}.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(file.read_bytes() if self.command == "GET" else b"")

        do_HEAD = do_GET

    import huggingface_hub as hub

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        place = {"endpoint": f"http://127.0.0.1:{server.server_port}", "cache_dir": tmp_path / "hub"}
        monkeypatch.setattr(hub, "hf_hub_download", partial(hub.hf_hub_download, **place))
        backbone = ours("CBraMod", NAMES, 800, "model.backbone_weights=lab/model")
        server.shutdown()
    assert_same(backbone.encode(microvolts()), expected)


def test_frozen_it_meets_each_trial_once_gets_the_verdict_and_predicts_with_no_weights_file(cli, monkeypatch):
    weight, counts, encode = saved("CBraMod").proj_out[0].weight, [], backbones.Pretrained.encode
    monkeypatch.setattr(backbones.Pretrained, "encode", lambda self, x: counts.append(len(x)) or encode(self, x))
    words = [*CBRAMOD, "transfer.freeze=true", "split=loso", *RUN, "data.simulation.n_subjects=3", "out=c"]
    outcome = cli("compare", "--models", "qeegnet", "--controls", *words)
    assert sum(n for n in counts if n > 2) == 3 * 2 * 12
    assert "data.resample=200" in outcome.err and "have learnt from" in outcome.err and "circuit" in outcome.out
    shutil.rmtree("weights")
    decoder = qeegnet.load(next(Path("c/qeegnet/folds").glob("*/best.ckpt")))
    assert torch.equal(decoder.network.backbone.model.proj_out[0].weight, weight)
    info = mne.create_info(decoder.ch_names, 250, "eeg")
    mne.io.RawArray(1e-5 * np.random.default_rng(0).normal(size=(len(info.ch_names), 2500)), info).save("a_raw.fif")
    assert np.isfinite(decoder.predict_proba("a_raw.fif")).all()


def test_remembered_features_train_as_computed_ones_do(monkeypatch):
    saved("CBraMod")
    words = [*CBRAMOD, "transfer.freeze=true", *RUN]
    remembered = qeegnet.train(*words).decoder().network.head.classifier.weight
    monkeypatch.setattr("qeegnet.models.encoder._MOST_BYTES", 0)
    computed = qeegnet.train(*words).decoder().network.head.classifier.weight
    torch.testing.assert_close(remembered, computed, atol=1e-3, rtol=0)


def test_other_weights_do_not_resume_a_run(refused):
    saved("CBraMod")
    qeegnet.train(*CBRAMOD, *RUN, "out=run")
    saved("CBraMod")
    assert "backbone_sha256" in refused("train", *CBRAMOD, *RUN, "out=run")


def test_the_users_optimiser_gets_named_groups_and_the_backbone_a_gentle_rate():
    saved("CBraMod")
    rates = {}

    def optimiser(groups, lr):
        rates.update({group["name"]: group.get("lr", lr) for group in groups if isinstance(group, dict)})
        return torch.optim.SGD(groups, lr)

    qeegnet.train(*CBRAMOD, *RUN, recipe={"optimiser": optimiser, "circuit_lr": 0.1})
    assert rates == pytest.approx({"rest": 3e-3, "backbone": 1e-4, "circuit": 0.1})


def filters(n_chans):
    return nn.Conv1d(n_chans, 2, 8, 8)


def test_a_backbone_of_ones_own_is_frozen_only_if_it_is_loaded():
    with pytest.raises(qeegnet.InputError, match="random backbone"):
        qeegnet.train(*RUN, "transfer.freeze=true", model={"backbone": filters})
    loaded = filters(len(qeegnet.prepare(*RUN[:2]).ch_names))
    torch.save(loaded.state_dict(), "w.pt")
    for model in ({"backbone": loaded}, {"backbone": filters, "backbone_weights": "w.pt"}):
        network = qeegnet.train(*RUN, "transfer.freeze=true", model=model).decoder().network
        assert torch.equal(network.backbone.module.weight, loaded.weight)


def test_a_lightning_module_starts_from_the_weights_and_loads_without_them():
    from lightning.pytorch import Trainer

    weight = saved("CBraMod").proj_out[0].weight
    module = qeegnet.EEGModule(*CBRAMOD, "recipe.backbone_lr=1e-9")
    trainer = Trainer(max_steps=1, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, qeegnet.EEGDataModule(*RUN[:2], "data.resample=200", "data.scale=none"))
    trainer.save_checkpoint("a.ckpt")
    shutil.rmtree("weights")
    loaded = qeegnet.EEGModule.load_from_checkpoint("a.ckpt")
    torch.testing.assert_close(loaded.network.backbone.model.proj_out[0].weight, weight)
