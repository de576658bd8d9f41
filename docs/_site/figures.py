"""Draw the pictures of the README and the docs again, except those of the benchmarks. `make figures` runs this."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from PIL import Image

import dbce_envs
from dbce_solver import Mediator
from dbce_solver.cli import app

DOCS = Path(__file__).resolve().parents[1]
IMAGES = DOCS / "images"

STEPS = 3
"""Of random play before a game's picture is taken, so that it shows some actions and rewards."""


def draw_games() -> None:
    (IMAGES / "games").mkdir(exist_ok=True)
    for name in dbce_envs.GAMES:
        env = dbce_envs.parallel_env(name, render_mode="rgb_array")
        mediator = Mediator(env, "random", seed=0)
        env.reset(seed=0)
        for _ in range(STEPS):
            env.step(mediator.recommend(env.state_index))
        Image.fromarray(env.render()).save(IMAGES / "games" / f"{name}.png", optimize=True)


def draw_examples(page: Path) -> None:
    """Run a page's Python and any command that makes an animation, and keep the pictures that the page shows."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), {})
        for command in re.findall(r"^\$ dbce (.* --gif .*)", text, re.MULTILINE):
            app(shlex.split(command), standalone_mode=False)
        for picture in re.findall(r"images/([\w.-]+)\)", text):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    draw_games()
    for page in (DOCS.parent / "README.md", DOCS / "tutorial.md", DOCS / "trajectories.md"):
        draw_examples(page)
