import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from dbce_envs import make_game, read_nfg, read_table, write_table
from dbce_solver.cli import app


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


TABLE = pd.DataFrame({"state": ["delta", "s"], "a_me": ["", "go"], "u_me": [0.5, 1], "to_state": ["", "s"]})
TREE = b'EFG 2 R "tree" { "a" }\np "" 1 1 "" { "x" } 0\nt "" 1 "" { 1 }\n'
FILES = {
    "tree.efg": (TREE, ["extensive form (.efg)", ".nfg", "from_open_spiel"]),
    "tree.nfg": (TREE, ["extensive form (.efg)"]),
    "tree.txt": (TREE.decode().encode("utf-16"), ["extensive form (.efg)"]),
    "game.dta": (written(TABLE.to_stata), ["Stata", "read_stata"]),
    "game.PRISM": (b"smg\nplayer p1 m endplayer\n", ["PRISM", "from_rule"]),
    "game.json": (TABLE.to_json().encode(), ["JSON", "read_json"]),
    "game.npz": (written(lambda file: np.savez(file, rewards=[1])), ["NumPy", "MarkovGame"]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_format_that_is_not_read_is_named_with_the_way_in(tmp_path, name):
    (path := tmp_path / name).write_bytes(FILES[name][0])
    result = CliRunner().invoke(app, ["solve", str(path)])
    assert result.exit_code == 2
    assert all(words in result.output for words in ["which dbce does not read", *FILES[name][1]]), result.output
    for read in (read_table, read_nfg):
        with pytest.raises(ValueError, match="which dbce does not read"):
            read(path)


def test_the_ways_in_work():
    for frame in (pd.read_stata(io.BytesIO(written(lambda file: TABLE.to_stata(file, write_index=False)))), TABLE):
        assert read_table(pd.read_json(io.StringIO(frame.to_json()))).rewards.tolist() == [[[1]]]


def test_each_reader_points_to_the_other(tmp_path):
    write_table(make_game("chicken"), table := tmp_path / "game.csv")
    with pytest.raises(ValueError, match=r"is a table\. Use read_table"):
        read_nfg(table)
    assert read_table(table.rename(tmp_path / "game.dta")).n_agents == 2  # a name alone refuses nothing
    (path := tmp_path / "game.nfg").write_text('NFG 1 R "" { "" } { 1 } 0')
    with pytest.raises(ValueError, match=r"strategic form\. Use read_nfg"):
        read_table(path)
