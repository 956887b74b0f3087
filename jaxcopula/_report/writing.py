"""A report's files: its page, its tables as CSV and LaTeX, and its figures as PDF."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from jaxcopula import __version__
from jaxcopula._analysis.portraits import MOST_MARGINS
from jaxcopula._files import write_whole
from jaxcopula._report import canvas, latex
from jaxcopula._report.pictures import MOST_GROUPS
from jaxcopula._report.printed import Printed
from jaxcopula._report.tables import csv_text
from jaxcopula._report.templating import render
from jaxcopula._report.titles import TOPICS
from jaxcopula._runs.storage import FIGURES

_IN_BOTH_FORMS = (
    *("comparison", "classes", "without_atoms", "without_atoms_parameters", "margin_fit"),
    *("attrition", "search", "differences", "transitions", "tail_dependence"),
    *("imputed", "synthetic", "partial_correlations"),
)
_OPTIONAL = (
    *(f"tables/{name}.{kind}" for name in _IN_BOTH_FORMS for kind in ("csv", "tex")),
    *(
        f"tables/{x}{end}.tex"
        for x in (*TOPICS, "findings")
        for end in ("", "_differences", "_sample")
    ),
    *(f"figures/{name}.pdf" for name in FIGURES),
)


class Report:
    """Gathers the files, so that none is written until all are ready."""

    def __init__(self) -> None:
        self.files: dict[str, str | bytes] = {}
        self.images: dict[str, str] = {}
        self.printed: dict[str, Printed] = {}

    def figure(self, name: str, figure: Figure) -> None:
        """The page has it as a data address, which keeps its identifiers and text to itself."""
        svg, pdf = io.BytesIO(), io.BytesIO()
        with canvas.any_script():
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        self.images[name] = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        self.files[f"figures/{name}.pdf"] = pdf.getvalue()

    def table(self, name: str, printed: Printed | None, frame: pd.DataFrame | None = None) -> None:
        """`frame` has its numbers in full."""
        if printed is not None:
            self.printed[name] = printed
            self.files[f"tables/{name}.tex"] = latex.text(printed)
        if frame is not None:
            self.files[f"tables/{name}.csv"] = csv_text(frame.reset_index())

    def tables(self, name: str, parts: Mapping[str, Printed], frame: pd.DataFrame) -> None:
        """Each part by its own name, and all of them together."""
        for part, printed in parts.items():
            self.table(part, printed)
        self.joined(name, [str(self.files[f"tables/{part}.tex"]) for part in parts], frame)

    def joined(self, name: str, texts: Sequence[str], frame: pd.DataFrame) -> None:
        self.files[f"tables/{name}.tex"] = "\n".join(texts)
        self.table(name, None, frame)

    def write(self, folder: Path, template: str, **context: object) -> Path:
        """Return the page's path. What only an earlier report had is removed."""
        page = render(
            template,
            images=self.images,
            tables=self.printed,
            version=__version__,
            topics=list(TOPICS),
            most_margins=MOST_MARGINS,
            most_groups=MOST_GROUPS,
            **context,
        )
        stale = set(_OPTIONAL) if (folder / "report.html").exists() else set()
        write_whole(folder, {"report.html": page, **self.files})
        for name in stale - set(self.files):
            (folder / name).unlink(missing_ok=True)
        return folder / "report.html"
