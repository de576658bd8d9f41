"""Writing a benchmark's tables into the docs."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dbce_envs.files import replacing

ROOT = Path(__file__).resolve().parents[1]


def fill(page: Path, blocks: dict[str, str]) -> None:
    """Replace what stands between `<!-- generated:NAME -->` and `<!-- /generated -->`, for each block on the page."""
    marked = re.compile(r"(<!-- generated:(\w+) -->).*?(<!-- /generated -->)", re.DOTALL)
    old = page.read_text(encoding="utf-8")
    new = marked.sub(lambda m: f"{m[1]}\n\n{blocks[m[2]]}\n\n{m[3]}" if m[2] in blocks else m[0], old)
    if new != old:
        with replacing(page) as draft:
            draft.write_text(new, encoding="utf-8")


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows))


def processor() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.machine()
