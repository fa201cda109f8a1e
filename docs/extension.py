"""What the site needs beyond Sphinx: offline mathematics, the help text and a check of coverage."""

import inspect
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import mixbayes as mb
import mixbayes.sklearn
from mixbayes._arguments import make_parser


def _math(translator: Any, node: nodes.Element) -> None:
    """Write MathML, which browsers draw with no script."""
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="equation">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


class CommandHelp(SphinxDirective):
    """Shows what ``mixbayes COMMAND --help`` prints."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Return the text."""
        (commands,) = (a.choices for a in make_parser()._actions if isinstance(a.choices, dict))
        text = commands[self.arguments[0]].format_help()
        return [nodes.literal_block(text, text, language="text")]


def _public_names() -> Iterator[tuple[str, object]]:
    for module in (mb, mb.plots, mb.simulation, mb.datasets, mixbayes.sklearn):
        for name in (name for name in module.__all__ if not name.startswith("_")):
            yield f"{module.__name__}.{name}", getattr(module, name)
    for kind in (mb.Model, mb.Result, mb.Average, mb.Stability):
        for name in (name for name in dir(kind) if not name.startswith("_")):
            yield f"mixbayes.{kind.__name__}.{name}", getattr(kind, name)


def _check_coverage(app: Sphinx, environment: Any) -> None:
    """Warn of a public name that has no docstring, or no place in the reference."""
    listed = environment.domains["py"].objects
    for name, value in _public_names():
        if name not in listed or not inspect.getdoc(value):
            logging.getLogger(__name__).warning("The public name %s is not documented.", name)


def setup(app: Sphinx) -> None:
    """Register all three."""
    app.add_html_math_renderer("mathml", (_math, None), (_math, None))
    app.add_directive("command-help", CommandHelp)
    app.connect("env-check-consistency", _check_coverage)
