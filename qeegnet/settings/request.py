"""What the user asks for. Presets apply first, then files, then single values."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from qeegnet.errors import InputError
from qeegnet.schema import Settings
from qeegnet.settings.presets import GROUPS, preset_path
from qeegnet.settings.values import Pair, Values, differences, expand, flatten, merge, nest
from qeegnet.settings.yaml_files import read_yaml

Root = TypeVar("Root", bound=Settings)


@dataclass(frozen=True)
class Request(Generic[Root]):
    """The settings that were given, before presets and defaults fill in the rest.

    A command that runs many things derives a request for each from the user's, and composes each in turn.
    """

    schema: type[Root]
    files: tuple[Values, ...] = ()
    pairs: tuple[Pair, ...] = ()  # single values, under their dotted names

    def with_words(self, words: Iterable[Any]) -> Self:
        """With the command line's words added. They overrule what is there."""
        paths, pairs = split_words(words)
        return self.with_files(paths).with_values(pairs)

    def with_files(self, paths: Iterable[str | Path]) -> Self:
        return replace(self, files=(*self.files, *(self._read(Path(path).expanduser()) for path in paths)))

    def with_values(self, values: Mapping[str, Any] | Iterable[Pair]) -> Self:
        """With values added that are shaped as in a settings file, or that have dotted names."""
        pairs = values.items() if isinstance(values, Mapping) else values
        return replace(self, pairs=(*self.pairs, *expand(pairs, self.schema)))

    def followed_by(self, later: "Request[Root]") -> Self:
        return replace(self, files=self.files + later.files, pairs=self.pairs + later.pairs)

    def over(self, defaults: "Request[Root]") -> Self:
        """With these single values wherever it says nothing. A split that it names takes nothing from them."""
        given = self.names()

        def stays(name: str) -> bool:
            return name not in given and not (name.startswith("split.") and "split.preset" in given)

        return replace(self, files=defaults.files + self.files, pairs=defaults.keeping(stays).pairs + self.pairs)

    def keeping(self, is_wanted: Callable[[str], bool], not_from_files: Collection[str] = ()) -> Self:
        """Without the single values whose names are not wanted, nor the files' values of the other names."""
        files = tuple(
            nest([pair for pair in flatten(file, self.schema).items() if pair[0] not in not_from_files], self.schema)
            for file in self.files
        )
        return replace(self, files=files, pairs=tuple(pair for pair in self.pairs if is_wanted(pair[0])))

    def names(self) -> set[str]:
        """The dotted names of all that was given, in files too."""
        return {name for layer in self._layers() for name in flatten(layer, self.schema)}

    def value_of(self, name: str) -> Any:
        """As it was given, and None if it was not."""
        return next(
            (flat[name] for layer in self._layers()[::-1] if name in (flat := flatten(layer, self.schema))), None
        )

    def changes(self) -> list[str]:
        """The dotted names of the settings that were given other values than the presets' own."""
        presets = self.schema.parse(self._preset_values(_named_presets(self._layers()))).plain()
        given = self.names()
        return [
            name
            for name in flatten(differences(presets, self.compose().plain(), self.schema), self.schema)
            if name in given
        ]

    def compose(self, notes: list[str] | None = None) -> Root:
        """The checked settings. `notes` is told of each value that had to give way to another."""
        *files, singles = layers = self._layers()
        chosen = _named_presets(layers)
        values = self._preset_values(chosen)
        for file in files:
            values = merge(values, self._without_replaced_presets(file, chosen), self.schema, notes)
        return self.schema.parse(merge(values, singles, self.schema, notes)).with_absolute_paths()

    def _layers(self) -> list[Values]:
        return [*self.files, nest(self.pairs, self.schema)]

    def _read(self, path: Path) -> Values:
        content = read_yaml(path)
        if not content:
            raise InputError(f"{path} holds no settings. Write them into it, or leave it out.")
        try:
            return nest(content.items(), self.schema)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _preset_values(self, chosen: Mapping[str, str]) -> Values:
        """A dataset brings its own split, but one that the user names instead takes nothing from it."""
        values: Values = {}
        for group in GROUPS:
            if (schema := self.schema.subgroup(group)) is None:
                continue
            brought = values.pop(group, {})
            name = chosen.get(group, brought.get("preset", schema.model_fields["preset"].default))
            values = merge(values, self._read(preset_path(group, name)), self.schema)
            if brought.get("preset", name) == name:
                values = merge(values, {group: brought}, self.schema)
            values = merge(values, {group: {"preset": name}}, self.schema)
        return values

    def _without_replaced_presets(self, file: Values, chosen: Mapping[str, str]) -> Values:
        """A run's config.yaml spells its presets out. Where one is replaced, only the file's own changes stay."""
        own = _named_presets([file])
        replaced = [group for group in own if own[group] != chosen[group]]
        if not replaced:
            return file
        presets = self._preset_values(own)
        before, after = (self.schema.parse(values).plain() for values in (presets, merge(presets, file, self.schema)))
        changes = differences(before, after, self.schema)
        return file | {group: changes.get(group, {}) for group in replaced}


def _named_presets(layers: Iterable[Values]) -> dict[str, str]:
    return {group: layer[group]["preset"] for layer in layers for group in GROUPS if "preset" in layer.get(group, {})}


def take_group(name: str, words: Sequence[Any], keywords: Mapping[str, Any]) -> tuple[Values, list[Any], Values]:
    """Set apart what is given under one name, such as `sweep.sampler=grid` or `sweep={"sampler": "grid"}`.

    Returns those values without the name, and the words and keywords that are left.
    """
    prefix = f"{name}."
    own_words = [word for word in words if str(word).removeprefix("--").startswith(prefix)]
    values: Values = {key.removeprefix(prefix): value for key, value in split_words(own_words)[1]}
    others = {}
    for key, value in keywords.items():
        if key.startswith(prefix):
            values[key.removeprefix(prefix)] = value
        elif key != name:
            others[key] = value
        elif isinstance(value, Mapping):
            values |= value
        else:
            raise InputError(f"{name} is a group of settings. Give it as a dictionary.")
    return values, [word for word in words if word not in own_words], others


def split_words(words: Iterable[Any]) -> tuple[list[str], list[tuple[str, str]]]:
    """The files after `--config`, and the names and values of all other settings."""
    files, pairs = [], []
    remaining = map(_as_word, words)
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


def _as_word(word: Any) -> str:
    if not isinstance(word, str | os.PathLike | int | float):
        raise InputError(
            f'A setting without a keyword is text, such as "split=loso", and this is a {type(word).__name__}. '
            "Give it by keyword, such as model=... or data=..., and unpack a list of words with *."
        )
    return str(word)
