"""The settings that matter to a model, in readable form."""

from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.schema import Role, Settings
from qeegnet.settings.values import flatten, value_text

_IN_THE_SUMMARY = ("model.preset", "model.features", "model.classifier", "model.head.kind")


def model_settings(settings: ModelSettings) -> dict[str, tuple[str, str]]:
    """The meaning and the value of its main settings, and of any other that was changed, by their dotted names."""
    model, main = model_for(settings), set(ModelSettings.with_role(Role.HEADLINE, "model."))
    if (
        settings.head.code or not model.has_circuit or settings.head.kind == "linear"
    ):  # then the defaults describe a circuit that it does not have
        main = {name for name in main if not name.startswith("model.head.")}
    if settings.backbone != "eegnet":
        main = {name for name in main if not name.startswith("model.eegnet.")}
    # What a default stands for, where its value would not tell.
    at_default = {
        "model.head.backend": "qeegnet's simulator",
        "model.head.shots": "unlimited (exact values)",
        "model.bands": "up to 18, from 2 to 40" if settings.features == "filter_bank" else "delta, theta, alpha, beta",
    }
    defaults, found = flatten(ModelSettings().model_dump(), ModelSettings, "model."), {}
    for name, value in flatten(settings.model_dump(), ModelSettings, "model.").items():
        is_default = value == defaults[name]
        if model.reads(name) and (name in main or not is_default) and name not in _IN_THE_SUMMARY:
            found[name] = (
                meaning_of(name.removeprefix("model."), ModelSettings),
                at_default[name] if is_default and name in at_default else value_text(value),
            )
    return found


def meaning_of(setting: str, schema: type[Settings]) -> str:
    """Of one of the schema's settings, by its dotted name. One with no plain title goes by the end of its name."""
    title = getattr(dict(schema.dotted_fields()).get(setting), "title", None)
    name = setting.rpartition(".")[2]
    return title if title and not setting.startswith("data.") else name if "__" in name else name.replace("_", " ")
