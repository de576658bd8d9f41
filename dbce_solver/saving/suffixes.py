"""Refusing a file name that promises another format."""

from pathlib import Path

from dbce_envs.files import FilePath
from dbce_envs.importers.tables.writer import SUFFIXES

_TABLES = (*SUFFIXES, ".xls", ".ods", ".parquet")
_PICTURES = (".png", ".pdf", ".svg", ".gif", ".jpg", ".jpeg")
_OTHERS = (".dbce", ".json", ".jsonl", ".npy", ".npz", ".pkl", ".html", ".md", ".toml", ".yaml", ".yml", ".py")


def check_suffix(path: FilePath, what: str, usual: str) -> None:
    """`what` is to be written to `path`. Its `usual` suffix will do, and so will any that means nothing else."""
    suffix = Path(path).suffix.lower()
    if suffix != usual and suffix in (*_TABLES, *_PICTURES, *_OTHERS):
        kind = "table" if suffix in _TABLES and usual not in _TABLES else f"{suffix} file"
        raise ValueError(f"{path} is a {kind}'s name, but {what} is no {kind}. Name it {Path(path).stem}{usual}.")
