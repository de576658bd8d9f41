import codecs
import itertools
import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from same_game import assert_same_game, rows_by_name
from typer.testing import CliRunner

from dbce_envs import read_nfg, read_table
from dbce_envs.importers import decoding
from dbce_solver import solve
from dbce_solver.cli import app

BRIDGE = """NFG 1 R "A \\"narrow\\" bridge" { "van" "café cart" }
{ { "wait" "cross" }
  { "wait" "cross" } }
"Chicken, { with } a comment
over two lines: 1 2 3"
{ { "both wait" 6, 6 }
  { "" 7 2.0 }
  { "" 2, 21/3 } }
1 2 3 0
"""
FLAT = 'NFG 1 D "" { "" "" }\n{ 3 2 }\n1 -1 2 -2 3 -3\n4 -4 .5 -1/2 6e0 +6.\n'


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "game.nfg"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_nfg(path, **options)

    return read


def test_the_outcome_version(read):
    game = read(BRIDGE)
    assert (game.name, game.agent_names, game.discount) == ("game", ("van", "café cart"), 0)
    paid = {key[1:]: rewards for key, (rewards, _) in rows_by_name(game).items()}
    assert paid == {("wait", "wait"): [6, 6], ("cross", "wait"): [7, 2], ("wait", "cross"): [2, 7]} | {
        ("cross", "cross"): [0, 0]
    }
    assert solve(game, prefer="welfare").values[0] == pytest.approx([5.25, 5.25])  # Aumann's


def test_the_payoff_version(read):
    game = read(FLAT)
    assert (game.agent_names, game.action_names) == (("Player 1", "Player 2"), (("1", "2", "3"), ("1", "2")))
    assert game.rewards[0, :, 0].reshape(3, 2).tolist() == [[1, 4], [2, 0.5], [3, 6]]
    assert game.rewards[0, :, 1].reshape(3, 2).tolist() == [[-1, -4], [-2, -0.5], [-3, 6]]


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.booleans(), st.randoms())
def test_any_game_is_read_to_its_payoffs(tmp_path_factory, counts, by_outcome, random):
    profiles = [joint[::-1] for joint in itertools.product(*map(range, counts[::-1]))]
    paid = {joint: [Fraction(random.randint(-99, 99), random.randint(1, 9)) for _ in counts] for joint in profiles}
    text = 'NFG 1 R "" {' + '""' * len(counts) + "}{" + " ".join(map(str, counts)) + "}"
    if by_outcome:
        order = random.sample(profiles, len(profiles))
        text += "{" + "".join('{""' + ",".join(map(str, paid[joint])) + "}" for joint in order) + "}"
        text += " ".join(str(order.index(joint) + 1) for joint in profiles)
    else:
        text += " ".join(str(payoff) for joint in profiles for payoff in paid[joint])
    (path := tmp_path_factory.getbasetemp() / "any.nfg").write_text(text)
    rewards = read_nfg(path).rewards.reshape(*counts, -1)
    assert all(rewards[joint].tolist() == list(map(float, paid[joint])) for joint in profiles)


def test_names_that_are_missing_repeated_or_escaped(read):
    game = read(r'NFG 1 R "" { "a" "a" "" } { { "" "1" } { "x" "x" } { "say \"no\"" "c:\dir\\" } } { } ' + "0 " * 8)
    assert game.agent_names == ("a", "a_2", "Player 3")
    assert game.action_names == (("1", "1_2"), ("x", "x_2"), ('say "no"', "c:\\dir\\"))


def test_more_players_than_an_array_has_axes(read):
    game = read('NFG 1 R "" {' + '"" ' * 70 + "} { 2" + " 1" * 69 + " } " + "1 " * 70 + "2 " * 70)
    assert game.rewards[0, :, 69].tolist() == [1, 2]


SAVED_AS = {
    "byte-order mark": codecs.BOM_UTF8 + BRIDGE.encode(),
    "UTF-16": BRIDGE.encode("utf-16"),
    "UTF-16 without a mark": BRIDGE.encode("utf-16-le"),
    "Windows line ends": BRIDGE.replace("\n", "\r\n") + "\x1a",
    "one line": BRIDGE.replace("\n", "\xa0"),
    "split accent": BRIDGE.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_is_the_clean_one(read, form):
    assert_same_game(read(SAVED_AS[form]), read(BRIDGE))


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(UserWarning, match="code page cp1252") as caught:
        assert_same_game(read(BRIDGE.encode("cp1252")), read(BRIDGE))
    assert caught[0].filename == __file__
    assert_same_game(read(BRIDGE.encode("mac_roman"), encoding="mac_roman"), read(BRIDGE))
    with pytest.raises(ValueError, match="not ascii text: line 1 has"):
        read(BRIDGE, encoding="ascii")


WRONG = [
    ("", "line 1: the file ends before NFG"),
    ("hello", "line 1: expected NFG"),
    (FLAT.replace("NFG 1", "NFG 2"), "line 1: expected the version, 1, but found '2'"),
    (FLAT.replace('""', "\u201c\u201d"), "line 1: expected the game's title .* type plain quotes"),
    (FLAT.replace('{ "" "" }', "{ }"), "line 1: the game has no players"),
    (FLAT.replace("3 2 }", "6 }"), "line 2: there are strategies for 1 of 2 players"),
    (FLAT.replace("3 2 }", "3 0 }"), "line 2: Player 2 has no strategies"),
    (FLAT.replace("3 2 }", "3 2.5 }"), "line 2: expected a number of strategies"),
    (FLAT.replace("3 2 }", "99999 99999 }"), "line 2: This game is too large"),
    (FLAT.replace(" +6.", ""), "line 4: 3 x 2 strategies need 12 payoffs, not 11"),
    (FLAT.replace(".5", "0,5"), "line 4: .*not 13 .*decimals need a point"),
    (FLAT.replace("-1 ", "nan ").replace("-1/2", "1/0"), "line 3: 'nan' is not a finite.*\n  line 4: '1/0' is not"),
    (FLAT.replace("6e0", "1e999"), "line 4: '1e999' is not a finite number"),
    (FLAT.replace("6e0", "1_0"), "line 4: '1_0' is not a finite number"),
    (FLAT + FLAT, "line 5: expected a payoff or the end of the file"),
    (BRIDGE.replace("7 2.0", "7"), "line 7: an outcome needs 2 payoffs, not 1"),
    (BRIDGE.replace("3 0", "4 -1"), "line 9: '4' is not the number of an outcome, from 0 to 3\n  line 9: '-1'"),
    (BRIDGE.replace("3 0", "3"), "line 9: 2 x 2 strategies need 4 numbers of outcomes, not 3"),
    (BRIDGE.replace("21/3 } }", "21/3 }"), "line 9: expected a { before an outcome, or a } after the last"),
    (BRIDGE.replace('"" 2,', '" 2,'), "line 8: a quote is not closed"),
    (BRIDGE.replace('cart"', "cart"), "line 1: a name runs over several lines: is a quote missing"),
    (BRIDGE.replace("\n", "\r")[:-20], "line 8: the file ends before"),
]


@pytest.mark.parametrize(("text", "words"), WRONG, ids=[words for _, words in WRONG])
def test_what_is_wrong_is_named_by_line(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_limits(read, tmp_path):
    with (tmp_path / "big.nfg").open("wb") as file:
        file.truncate(decoding.FILE_LIMIT + 1)
    with pytest.raises(ValueError, match="at most 50,000,000 bytes"):
        read_nfg(tmp_path / "big.nfg")
    with pytest.raises(ValueError, match="and 80 more") as caught:
        read(FLAT + "\n".join(f"x{k}" for k in range(5000)))
    assert len(str(caught.value)) < 3000


slips = st.lists(st.tuples(st.integers(0, len(BRIDGE)), st.text('"{}\\,/.-e \n09', max_size=3)), min_size=1, max_size=3)


@settings(max_examples=150)
@given(st.sampled_from([BRIDGE, FLAT]) | st.text(), slips)
def test_any_text_gives_a_game_or_a_message_about_the_file(tmp_path_factory, text, slips):
    for at, typed in slips:
        text = text[:at] + typed + text[at + 1 :]
    (path := tmp_path_factory.getbasetemp() / "slip.nfg").write_bytes(text.encode())
    try:
        outcome = f"{path} is a game" * bool(np.isfinite(read_nfg(path).rewards).all())
    except (ValueError, UserWarning) as error:
        outcome = str(error)
    assert outcome.startswith(str(path))


def test_every_command_takes_such_a_file(tmp_path, monkeypatch):
    def run(words):
        result = CliRunner().invoke(app, words.split())
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    for name in ("bridge.nfg", "bridge.txt"):
        (tmp_path / name).write_text(BRIDGE, encoding="utf-16")
        assert json.loads(run(f"check {name} --json"))["agent_names"] == ["van", "café cart"]
    assert "5.25" in run("solve bridge.nfg --prefer welfare")
    assert "52.5" in run("solve bridge.nfg --prefer welfare --discount 0.9")
    assert "café cart" in run("rollout bridge.nfg")
    run("export bridge.nfg --out bridge.csv")
    assert_same_game(read_table("bridge.csv"), read_nfg("bridge.nfg"))
