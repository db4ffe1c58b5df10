"""report.html: one file that opens offline, with its figures and tables saved beside it."""

import base64
import io
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from qeegnet.atomic import write_bytes, write_text
from qeegnet.errors import first_line
from qeegnet.file_names import safe_name
from qeegnet.messages import waiting
from qeegnet.reporting.canvas import styled
from qeegnet.reporting.tables import ReportTable

log = logging.getLogger("qeegnet")

_MOST_LETTERS = 104  # that fit the page's width in a table
_PIXELS_PER_INCH = 96
_NOT_IN_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]")  # which a user's label may hold


def with_code(text: str) -> Markup:
    """Escaped, with what stands between backticks set as code. For prose and messages, and not for names."""
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", str(escape(text))))


def _breakable(name: str) -> Markup:
    """Escaped, and free to wrap after each dot, so that a setting's name does not widen its column."""
    return Markup("<wbr>").join(re.split(r"(?<=\.)(?=[a-z])", name))


class Page:
    """Blocks in order. A heading appears only if something follows it, and a figure that fails leaves a note."""

    def __init__(self, title: str, folder: Path) -> None:
        self.title, self.folder = title, folder
        self.blocks: list[tuple[str, Any]] = []
        self.figures: dict[str, Figure] = {}
        self.tables: dict[str, ReportTable] = {}

    def heading(self, text: str) -> None:
        self._drop_empty_heading()
        self.blocks.append(("heading", text))

    def answer(self, *answers: tuple[str, str]) -> None:
        """The box that a page opens with. Each answer has a lead, which is set in bold, and a rest."""
        self.blocks.append(("answer", answers))

    def say(self, kind: str, texts: Iterable[str]) -> None:
        """`kind` is "text", or "note" for small print."""
        self.blocks += [(kind, text) for text in texts]

    def warn(self, messages: Iterable[str]) -> None:
        self.blocks += [("warning", with_code(message)) for message in messages]

    def items(self, texts: Iterable[str]) -> None:
        if listed := list(texts):
            self.blocks.append(("items", listed))

    def link(self, text: str, target: str) -> None:
        self.blocks.append(("link", {"text": text, "target": target}))

    def table(self, table: ReportTable | None, folded_under: str = "") -> None:
        """One that is folded under a title opens on a click."""
        if table is not None and table.rows:
            table.save(self.folder / "tables")
            self.tables[safe_name(table.name)] = table
            parts = table.in_parts(_MOST_LETTERS) if table.divisible else [table]
            self.blocks.append(("table", {"parts": parts, "folded_under": folded_under}))

    def attempt(self, name: str, make: Callable[[], Any]) -> Any:
        try:
            with styled(), waiting(f"Writing the report (part {len(self.blocks)})"):
                return make()
        except Exception as error:
            log.warning("The report lacks %s (%s).", name, first_line(error))
            self.warn([f"{name} could not be made ({first_line(error)})."])
            return None

    def figure(self, name: str, caption: str, draw: Callable[..., Figure | None], *arguments: Any) -> None:
        def render() -> tuple[bytes, bytes] | None:
            if (figure := draw(*arguments)) is None:
                return None
            svg, pdf, engine = io.BytesIO(), io.BytesIO(), figure.get_layout_engine()
            if engine:  # once, where each format would lay it out anew
                engine.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None, "Type": None})
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None, "Creator": None})
            figure.set_layout_engine(engine)
            self.figures[name] = figure
            return _NOT_IN_XML.sub(b"?", svg.getvalue()), pdf.getvalue()

        if rendered := self.attempt(name, render):
            svg, pdf = rendered
            write_bytes(self.folder / "figures" / f"{safe_name(name)}.pdf", pdf)
            write_bytes(self.folder / "figures" / f"{safe_name(name)}.svg", svg)
            width = round(_PIXELS_PER_INCH * self.figures[name].get_figwidth())
            self.blocks.append(("figure", {"svg": base64.b64encode(svg).decode(), "caption": caption, "width": width}))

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
        environment = jinja2.Environment(autoescape=True, trim_blocks=True)
        environment.filters["breakable"] = _breakable
        template = environment.from_string(source)
        write_text(self.folder / "report.html", template.render(title=self.title, blocks=self.blocks))
        return self

    def _drop_empty_heading(self) -> None:
        if self.blocks and self.blocks[-1][0] == "heading":
            self.blocks.pop()
