"""MkDocs hooks, which let the same text serve GitHub and the built site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parent.parent / "README.md"
SPHINX_ROLE = re.compile(r":(?:attr|class|data|func|meth|mod):(?=<code>)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page. There it lies beside the other pages, so its links lose their ``docs/``."""
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_content(html: str, **context: object) -> str:
    """Show a docstring's Sphinx reference as the plain name, since Markdown does not know the role before it."""
    return SPHINX_ROLE.sub("", html)
