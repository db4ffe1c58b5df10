"""report.html: one file that opens offline, with its figures and tables saved beside it."""

import base64
import io
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qeegnet.atomic import write_bytes, write_text
from qeegnet.errors import first_line
from qeegnet.file_names import safe_name
from qeegnet.reporting.canvas import styled
from qeegnet.reporting.tables import ReportTable

log = logging.getLogger("qeegnet")


class Page:
    """Blocks in order. A heading appears only if something follows it, and a figure that fails leaves a note."""

    def __init__(self, title: str, folder: Path) -> None:
        self.title, self.folder = title, folder
        self.blocks: list[tuple[str, Any]] = []
        self.figures: dict[str, Figure] = {}

    def heading(self, text: str) -> None:
        self._drop_empty_heading()
        self.blocks.append(("heading", text))

    def say(self, kind: str, texts: Iterable[str]) -> None:
        """`kind` is "verdict", "warning", "note" or "text"."""
        self.blocks += [(kind, text) for text in texts]

    def link(self, text: str, target: str) -> None:
        self.blocks.append(("link", {"text": text, "target": target}))

    def table(self, table: ReportTable | None) -> None:
        if table is not None and table.rows:
            table.save(self.folder / "tables")
            self.blocks.append(("table", table))

    def attempt(self, name: str, make: Callable[[], Any]) -> Any:
        try:
            with styled():
                return make()
        except Exception as error:
            log.warning("The report lacks %s (%s).", name, first_line(error))
            self.say("warning", [f"{name} could not be made ({first_line(error)})."])
            return None

    def figure(self, name: str, caption: str, draw: Callable[..., Figure | None], *arguments: Any) -> None:
        def render() -> bytes | None:
            if (figure := draw(*arguments)) is None:
                return None
            buffer = io.BytesIO()
            figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None, "Type": None})
            self.figures[name] = figure
            return buffer.getvalue()

        if svg := self.attempt(name, render):
            write_bytes(self.folder / "figures" / f"{safe_name(name)}.svg", svg)
            self.blocks.append(("figure", {"svg": base64.b64encode(svg).decode(), "caption": caption}))

    def images(self) -> dict[str, Any]:
        """The figures as PIL images."""
        from PIL import Image

        buffers = {name: io.BytesIO() for name in self.figures}
        with styled():
            for name, figure in self.figures.items():
                figure.savefig(buffers[name], format="png", dpi=120)
        return {safe_name(name).replace("%", "-"): Image.open(buffer) for name, buffer in buffers.items()}

    def write(self) -> "Page":
        self._drop_empty_heading()
        source = Path(__file__).with_name("page.html").read_text("utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        write_text(self.folder / "report.html", template.render(title=self.title, blocks=self.blocks))
        return self

    def _drop_empty_heading(self) -> None:
        if self.blocks and self.blocks[-1][0] == "heading":
            self.blocks.pop()
