"""From the words of a command line to settings: presets first, then files, then single values."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml

from qeegnet.errors import InputError, suggest
from qeegnet.runs.settings import RunSettings
from qeegnet.schema import Settings, load_yaml, unknown_setting
from qeegnet.text import read_text

GROUPS = ("data", "model", "split", "recipe")  # a preset may choose the presets of the groups after its own

Values = dict[str, Any]
Group = TypeVar("Group", bound=Settings)

# Inside the package in a wheel, beside it in a checkout.
_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def compose(words: Sequence[str]) -> RunSettings:
    files, pairs = split_words(words)
    layers = [read_settings_file(Path(file).expanduser()) for file in files]
    singles = nest(pairs)
    chosen = _named_presets([*layers, singles])
    values = _preset_values(chosen)
    for layer in layers:
        values = merge(values, _without_replaced_presets(layer, chosen))
    settings = RunSettings.parse(merge(values, singles))
    paths = {name: getattr(settings.data, name) for name in ("path", "manifest")}
    absolute = {name: os.path.abspath(os.path.expanduser(path)) for name, path in paths.items() if path}
    start = settings.init_from and os.path.abspath(os.path.expanduser(settings.init_from))
    return settings.with_changes(data=settings.data.with_changes(**absolute), init_from=start)


def split_words(words: Iterable[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """The files after `--config`, and the names and values of all other settings."""
    files, pairs = [], []
    remaining = map(str, words)
    for word in remaining:
        name, equals, value = word.removeprefix("--").partition("=")
        if not equals:
            value = next(remaining, "--") if word.startswith("--") else "--"
            if value.startswith("--") or (name != "config" and "=" in value):
                hint = f"--config {word}" if word.endswith((".yaml", ".yml")) else "name=value, with no spaces"
                raise InputError(f'"{word}" is not a setting. Write {hint}; quote a value that holds spaces.')
        if name == "config":
            files.append(value)
        else:
            pairs.append((name, value))
    return files, pairs


def nest(pairs: Iterable[tuple[str, Any]], schema: type[Settings] = RunSettings, prefix: str = "") -> Values:
    """Nested values from names that may be dotted, or may give a whole group. `data=files` names a preset."""
    values: Values = {}
    grouped: dict[str, list[tuple[str, Any]]] = {}
    for key, value in pairs:
        name, dot, rest = str(key).partition(".")
        if name not in schema.model_fields:
            raise InputError(
                unknown_setting(prefix + key, [*GROUPS, *(name for name, _ in RunSettings.dotted_fields())])
            )
        if group := schema.subgroup(name):
            grouped.setdefault(name, []).extend(
                ({rest: value} if dot else _as_group(prefix + name, value, group)).items()
            )
        elif dot:  # one entry of a mapping, such as data.events.T1=left
            earlier = values.get(name, {})
            if not isinstance(earlier, dict):
                raise InputError(f"{prefix}{name} is given both whole and entry by entry. Choose one way.")
            values[name] = {**earlier, rest: value}
        else:
            values[name] = value
    return values | {
        name: nest(inner, schema.subgroup(name) or schema, f"{prefix}{name}.") for name, inner in grouped.items()
    }


def merge(base: Values, changes: Values, schema: type[Settings] = RunSettings) -> Values:
    """Groups merge. Any other value, a mapping too, is replaced whole."""
    merged = dict(base)
    for name, value in changes.items():
        group = schema.subgroup(name)
        merged[name] = merge(base.get(name, {}), value, group) if group else value
    return merged


def read_yaml(path: Path) -> Values:
    """A file that holds one mapping, with all its scalars as text."""
    if path.is_file() and path.stat().st_size > 2**20:
        raise InputError(f"{path} is larger than the 1 MiB that a settings file may be. Is it the right file?")
    text = read_text(path)
    try:
        content = load_yaml("\n".join(line.rstrip() for line in text.split("\n")))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = text.split("\n")[mark.line] if mark else ""
        hint = (
            " Indent with spaces, not tabs."
            if "\t" in line
            else " Quote text that starts with { or *." * ("{" in line or "*" in line)
        )
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML "
            f"({getattr(error, 'problem', None) or 'unreadable characters'}).{hint}"
        ) from None
    if not isinstance(content or {}, dict):
        raise InputError(f"{path} must hold settings as `name: value` lines, such as `recipe: {{epochs: 50}}`.")
    return content or {}


def read_settings_file(path: Path) -> Values:
    content = read_yaml(path)
    try:
        return nest(content.items())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def take_group(
    name: str, words: Sequence[str], schema: type[Group], base: Values | None = None
) -> tuple[Group, list[str]]:
    """A command's own settings, such as `sweep.sampler=grid`, and the words that are left for its runs."""
    own = [word for word in words if word.removeprefix("--").startswith(f"{name}.")]
    values = {key.removeprefix(f"{name}."): value for key, value in split_words(own)[1]}
    return schema.parse((base or {}) | values, f"{name}."), [word for word in words if word not in own]


def find_file(group: str, name: str) -> Path:
    """A sweep or a study: the user's file, or one of ours by its name or by its path in the checkout."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if path.parent not in (Path(), Path("configs", group)) or path.stem not in preset_names(group):
        raise InputError(f'"{name}" is no file, and no {group} of ours. {suggest(path.stem, preset_names(group))}')
    return preset_path(group, path.stem)


def preset_names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def preset_path(group: str, name: str) -> Path:
    if name not in preset_names(group):
        raise InputError(f"{group}={name}: there is no such preset. {suggest(str(name), preset_names(group))}")
    return CONFIGS / group / f"{name}.yaml"


def to_yaml(values: Values) -> str:
    """Groups as blocks, lists on one line."""

    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))
    return yaml.dump(values, Dumper=Dumper, sort_keys=False, allow_unicode=True, width=120)


def _as_group(name: str, value: Any, group: type[Settings]) -> Values:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        try:
            value = load_yaml(value)
        except yaml.YAMLError:
            raise InputError(f"{name}: {value} is not a mapping such as {{a: b}}.") from None
    if isinstance(value, dict) or value == "":
        return value or {}
    if name in GROUPS and isinstance(value, str):
        return {"preset": value}
    raise InputError(
        f"{name} is a group of settings. Set one of them, such as {name}.{next(iter(group.model_fields))}=..."
    )


def _named_presets(layers: Iterable[Values]) -> dict[str, str]:
    return {group: layer[group]["preset"] for layer in layers for group in GROUPS if "preset" in layer.get(group, {})}


def _preset_values(chosen: dict[str, str]) -> Values:
    """A dataset brings its own split, but one that the user names instead takes nothing from it."""
    values: Values = {}
    for group in GROUPS:
        brought = values.pop(group, {})
        default = getattr(RunSettings(), group).preset
        name = chosen.get(group, brought.get("preset", default))
        values = merge(values, read_settings_file(preset_path(group, name)))
        if brought.get("preset", name) == name:
            values = merge(values, {group: brought})
        values = merge(values, {group: {"preset": name}})
    return values


def _without_replaced_presets(layer: Values, chosen: dict[str, str]) -> Values:
    """A run's config.yaml spells its presets out. Where one is replaced, only the file's own changes stay."""
    own = _named_presets([layer])
    replaced = [group for group in own if own[group] != chosen[group]]
    if not replaced:
        return layer
    bare = _preset_values(own)
    before, after = (RunSettings.parse(values).plain() for values in (bare, merge(bare, layer)))
    return layer | {group: differences(before[group], after[group], RunSettings.subgroup(group)) for group in replaced}


def differences(before: Values, after: Values, schema: type[Settings] | None = RunSettings) -> Values:
    """The values of `after` that `before` does not share."""
    assert schema is not None
    return {
        name: differences(before[name], value, group) if (group := schema.subgroup(name)) else value
        for name, value in after.items()
        if value != before[name]
    }


def flatten(values: Values, schema: type[Settings] = RunSettings, prefix: str = "") -> Values:
    """Dotted names to values."""
    flat: Values = {}
    for name, value in values.items():
        group = schema.subgroup(name)
        flat |= flatten(value, group, f"{prefix}{name}.") if group else {prefix + name: value}
    return flat
