"""What every report is made of: figures as PNG and PDF, and one HTML page that loads nothing and runs no script."""

import base64
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

from matplotlib.figure import Figure

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.problem import REGULARIZER_OPTIONS
from dsg_mpi.core.options.references import PYTHON, is_object
from dsg_mpi.results.atomic import write_text
from dsg_mpi.results.report.earlier import SIGNATURE, earlier_page, remove_figures
from dsg_mpi.results.report.style import report_style, save_figure
from dsg_mpi.results.tables import Table, short_name

Drawing: TypeAlias = tuple[str, str, str, Figure]  # topic, file name, caption and figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 68rem;
  margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1rem; margin-bottom: 0 }
a { color: #005c91 }
nav a { margin-right: 1rem; display: inline-block }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.5rem }
figure { margin: 0 }
img { width: 100%; height: auto }
figcaption, footer { font-size: .875rem; color: #555 }
footer { margin-top: 2rem }
.scroll { overflow: auto; margin: .75rem 0 }
details .scroll { max-height: 24rem }
summary { cursor: pointer; padding: .3rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e2e2e2 }
th { position: sticky; top: 0; background: #f3f3f3 }
#set-up td { white-space: normal; min-width: 8rem }
"""
STYLE += "".join(f".text-{n} tr > :nth-child(-n+{n}) {{ text-align: left }}\n" for n in range(1, 13))


@dataclass(frozen=True)
class Picture:
    """A figure that has been saved, with the image for the page."""

    topic: str
    name: str  # of its files, without the suffix
    caption: str
    png: bytes


def require_x_scale(x_scale: str) -> None:
    require_known_keys([x_scale], ("auto", "linear", "log"), "x_scale")


def write_document(folder: Path, drawings: Iterable[Drawing], page: Callable[[list[Picture]], str]) -> Path:
    """Save the figures, write the page that `page` makes from them, and return the page's path."""
    path, figures = folder / "report.html", folder / "figures"
    for needed in (folder, figures):
        if needed.is_file():
            raise InputError(f"{needed} is a file, where the report needs a folder. Move it away.")
    if folder.exists() and not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to the folder {folder}. Name another with --out.")
    if (earlier := earlier_page(folder)) and SIGNATURE not in earlier:
        raise InputError(f"{path} does not come from dsg-mpi, and would be replaced. Move it, or name another --out.")
    pictures = []
    with report_style():
        for topic, name, caption, figure in drawings:
            pictures.append(Picture(topic, name, caption, save_figure(figure, figures / f"{name}.png")))
            save_figure(figure, figures / f"{name}.pdf")
    write_text(path, page(pictures))
    # An earlier report's other figures would be mistaken for part of this one.
    remove_figures(folder, earlier, but=[each.name for each in pictures])
    return path


def html_page(title: str, sections: Mapping[str, Iterable[str]], version: str) -> str:
    """Return the whole page, from each section's pieces of HTML. An empty section is left out."""
    title, sections = escape(title), {name: parts for name, each in sections.items() if (parts := list(each))}
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<link rel="icon" href="data:,">',  # Without this, the browser asks the server for an icon.
            f"<title>{title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            "<nav>" + " ".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections) + "</nav>",
            *(
                "\n".join([f'<section id="{name.lower()}">', f"<h2>{name}</h2>", *parts, "</section>"])
                for name, parts in sections.items()
            ),
            f"{SIGNATURE} {escape(version)}.</footer>\n</body>\n</html>\n",
        ]
    )


def problem_name(experiment: Mapping[str, Any]) -> str:
    """Return a phrase for a title, with the problem, its data, its model and its regularizers."""
    if is_object(problem := experiment["problem"]):
        return short_name(problem)
    data = experiment.get("data")
    if isinstance(data, list):
        data = f"{len(data):,} files" if len(data) > 1 else data[0]
    asked = filter(experiment.get, REGULARIZER_OPTIONS)
    terms = [f"{key} = {format_option(experiment[key])}" for key in asked]
    name = f"problem {short_name(problem)}" + (f" on {short_name(data)}" if data else "")
    if model := experiment.get("model"):
        terms.insert(0, short_name(model) if is_object(model) else f"the model {short_name(model)}")
    return name + (f" with {' and '.join(terms)}" if terms else "")


def format_option(value: object) -> str:
    """Return an option's value as text for a table."""
    if isinstance(value, float):
        return f"{value:.6g}"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.replace(f"{PYTHON}:", "from Python: ")


def differences(experiments: Mapping[str, Mapping[str, Any]]) -> Table:
    """Return a table of the options that are not the same in all experiments."""
    keys = dict.fromkeys(key for each in experiments.values() for key in each)
    rows = [[key, *(format_option(each.get(key, "-")) for each in experiments.values())] for key in keys]
    return [["option", *experiments], *(row for row in rows if len(set(row[1:])) > 1)]


def listing(heading: str, values: Mapping[str, object]) -> Table:
    """Return a table of names and values, without those that are None."""
    return [[heading, "value"], *([key, format_option(value)] for key, value in values.items() if value is not None)]


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def figure_grid(pictures: Sequence[Picture], topic: str) -> str:
    """Return the HTML of the pictures on this topic, with their images embedded."""
    figures = [
        f'<figure><img alt="{escape(p.caption)}" src="data:image/png;base64,{base64.b64encode(p.png).decode()}">'
        f"<figcaption>{escape(p.caption)} <code>figures/{escape(p.name)}.pdf</code></figcaption></figure>"
        for p in pictures
        if p.topic == topic
    ]
    return "\n".join(['<div class="figures">', *figures, "</div>"])
