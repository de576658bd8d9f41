"""A page of Markdown as a Jupyter notebook, which is run to give it real outputs."""

import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from traitlets.config import Config

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)\n```\n"
    r"(?:\n```text\n.*?\n```\n)?"  # what it prints
    r"(?:\n!\[[^\n]*\]\(images/(?P<figure>[^)]*)\)\n)?",  # the figure that it saves
    re.MULTILINE | re.DOTALL,
)

LINK_TO_A_PAGE = re.compile(r"\[([^\]]*)\]\((?!http)[^)]*\)")
"""It would lead nowhere from a downloaded file, so only its words are kept."""


def write_notebook(page: str, path: Path) -> None:
    notebook = new_notebook(cells=cells_of(page))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3", "language": "python"}
    with tempfile.TemporaryDirectory() as folder:
        config = Config()
        if os.name == "posix":  # the kernel then opens no network port
            config.KernelManager.transport = "ipc"
            config.KernelManager.ip = os.path.join(folder, "kernel")
        NotebookClient(notebook, config=config, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)


def cells_of(page: str) -> list[nbformat.NotebookNode]:
    cells, position = [], 0
    for example in EXAMPLE.finditer(page):
        cells.append(_words(page[position : example.start()]))
        code = example["code"]
        if example["figure"]:
            code = f'from IPython.display import Image\n{code}\nImage("{example["figure"]}")'
        cells.append(new_code_cell(code))
        position = example.end()
    cells.append(_words(page[position:]))
    return [cell for cell in cells if cell.source]


def _words(markdown: str) -> nbformat.NotebookNode:
    return new_markdown_cell(LINK_TO_A_PAGE.sub(r"\1", markdown).strip())
