"""Nothing that happens to the compiler or its cache costs the answer.

Most tests compile a tiny function. A new `Compiler` has only the cache to go by, as a new process would.
"""

import ctypes
import errno
import importlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from filelock import FileLock
from numba.core import event

from dbce_solver.runtime.clock import OutOfTime, silent, within
from dbce_solver.search.numerics import cache, compiling, lagrangian, lanes, steps
from dbce_solver.search.numerics.compiling import Compiler, Recipe, signature_of

PATIENCE = 120
"""Seconds, so that a broken test ends."""

PART = """
from numba.extending import register_jitable

@register_jitable
def factor():
    return {}
"""

WHOLE = """
from tiny_part import factor

def scaled(x):
    return factor() * max(x, 0.0)
"""

DAMAGES = {
    "empty": lambda data: b"",
    "cut off": lambda data: data[: len(data) // 2],
    "garbage": lambda data: data[::-1],
    "one wrong bit": lambda data: data[:-20] + bytes([data[-20] ^ 1]) + data[-19:],
}


class Tiny:
    """A function in one file that calls a part in another."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "tiny_whole.py").write_text(WHOLE)
        self.write_part(2)

    def write_part(self, factor):
        (self.folder / "tiny_part.py").write_text(PART.format(factor))
        self.forget()
        importlib.invalidate_caches()
        self.function = importlib.import_module("tiny_whole").scaled

    def forget(self):
        for name in ("tiny_whole", "tiny_part"):
            sys.modules.pop(name, None)

    def compiler(self):
        return Compiler(Recipe(self.function, {}, [str(path) for path in sorted(self.folder.glob("tiny_*.py"))]))

    def code(self, progress=silent):
        return self.compiler().code_for(signature_of(1.0), progress)

    def files(self, pattern):
        return list((self.folder / "cache").rglob(pattern))


@pytest.fixture
def environment():
    """Sets a variable, for Numba too."""

    def set_variable(name, value):
        patch.setenv(name, value)
        numba.config.reload_config()

    with pytest.MonkeyPatch.context() as patch:
        yield set_variable
    numba.config.reload_config()


@pytest.fixture
def tiny(tmp_path, monkeypatch, environment):
    environment("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python can miss a change within the same second
    yield (tiny := Tiny(tmp_path))
    tiny.forget()


def is_from_the_cache(code):
    return bool(code.stats.cache_hits)


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_the_second_process_reads_the_cache(tiny):
    first, second = tiny.code(), tiny.code()
    assert (first(3.0), second(3.0)) == (6, 6)
    assert (is_from_the_cache(first), is_from_the_cache(second)) == (False, True)


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.seal"])
def test_a_damaged_cache_is_mended(tiny, pattern, damage):
    tiny.code()
    (path,) = tiny.files(pattern)
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    with pytest.warns(RuntimeWarning, match="was damaged"):
        assert tiny.code()(3.0) == 6
    assert is_from_the_cache(tiny.code())


def test_a_change_to_any_source_is_noticed(tiny):
    tiny.code()
    tiny.write_part(5)
    assert tiny.code()(3.0) == 15


def test_the_sources_of_the_steps_include_the_lanes():
    assert set(lagrangian._COMPILER._recipe.sources) == {steps.__file__, lanes.__file__}


@pytest.mark.parametrize("suffix", [".seal", ".nbi", ".nbc"])
def test_a_full_disk_costs_only_the_cache(tiny, suffix, monkeypatch):
    replace = os.replace
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda old, new: (no_room if str(new).endswith(suffix) else replace)(old, new))
        with pytest.warns(RuntimeWarning, match="cannot be kept .*No space left.*NUMBA_CACHE_DIR"):
            assert tiny.code()(3.0) == 6
    tiny.code()
    assert is_from_the_cache(tiny.code())


def test_a_whole_cache_is_read_on_a_full_disk(tiny, monkeypatch):
    tiny.code()
    monkeypatch.setattr(os, "replace", no_room)
    assert is_from_the_cache(tiny.code())


def test_no_folder_can_be_written_to(tiny, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", no_room)  # with which Numba tries each folder
    with pytest.warns(RuntimeWarning, match="no folder"):
        assert tiny.code()(3.0) == 6


def test_the_wait_for_another_process_keeps_the_deadline_and_has_an_end(tiny, monkeypatch):
    tiny.code()
    with FileLock(*tiny.files("*.lock")):
        with ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTime):
            pool.submit(within(0)(tiny.code)).result()
        monkeypatch.setattr(cache, "PATIENCE", 0)
        with ThreadPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="cannot be kept"):
            assert pool.submit(tiny.code).result()(3.0) == 6


def test_threads_share_one_compilation(tiny):
    compiler = tiny.compiler()
    with ThreadPoolExecutor(3) as pool:
        codes = set(pool.map(compiler.code_for, [signature_of(1.0)] * 3, [silent] * 3))
    assert len(codes) == 1


def test_the_switch_that_turns_numba_off_is_for_the_users_own_code(tiny, environment):
    environment("NUMBA_DISABLE_JIT", "1")
    tiny.write_part(2)
    with pytest.warns(RuntimeWarning, match="NUMBA_DISABLE_JIT"):
        code = tiny.code()
    assert code.signatures
    assert code(3.0) == 6
    assert numba.njit(tiny.function) is tiny.function


class PressInNativeCode(event.Listener):
    """Presses Ctrl-C in a callback from native code, such as LLVM makes while it generates or loads code."""

    def on_start(self, _):
        if not self.is_pressed:
            self.is_pressed = True
            ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()

    def on_end(self, _):
        pass

    is_pressed = False


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.usefixtures("live_ctrl_c")
def test_ctrl_c_in_native_code_is_neither_lost_nor_harmful(tiny, is_warm):
    if is_warm:
        tiny.code()
    compiler = tiny.compiler()
    with event.install_listener("numba:llvm_lock", PressInNativeCode()), pytest.raises(KeyboardInterrupt):
        compiler.code_for(signature_of(1.0), silent)
    assert compiler.code_for(signature_of(1.0), silent)(3.0) == 6


def test_a_deadline_does_not_stop_the_cache_from_being_read(tiny):
    tiny.code()
    with within(0):
        assert is_from_the_cache(tiny.code())


def test_a_compilation_that_runs_out_of_time_is_handed_on_once(tiny, monkeypatch):
    handed_on, compiler = [], tiny.compiler()
    monkeypatch.setattr(compiling, "_hand_on", lambda *order: handed_on.append(order))
    for _ in range(2):
        with within(0), pytest.raises(OutOfTime):
            compiler.code_for(signature_of(1.0), silent)
    assert len(handed_on) == 1


def test_the_user_is_told_if_no_process_can_take_over(tiny, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tiny.folder / "missing"))
    with pytest.warns(RuntimeWarning, match="run once with no time limit"), within(0), pytest.raises(OutOfTime):
        tiny.code()


@pytest.mark.slow
def test_another_process_finishes_what_the_deadline_cut_short(tiny):
    with pytest.warns(RuntimeWarning, match="in the background"), within(0), pytest.raises(OutOfTime):
        tiny.code()
    deadline = time.monotonic() + PATIENCE
    while not tiny.files("*.nbc") and time.monotonic() < deadline:
        time.sleep(0.05)
    assert is_from_the_cache(tiny.code())


@pytest.mark.slow
def test_a_seed_gives_one_answer_whatever_the_state_of_the_cache(tmp_path):
    def solved(**variables):
        program = """
from dbce_solver import Safety, solve
solution = solve("commons", Safety("collapsed"), effort=0.3)
print(solution.solved, solution.stage, solution.policy.tolist())
"""
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        return subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)

    cold, warm = solved(), solved()
    for path in tmp_path.rglob("*.nbc"):
        data = path.read_bytes()
        path.write_bytes(data[:5000] + bytes(5000) + data[10_000:])
    troubled = solved(NUMBA_DISABLE_JIT="1")
    assert cold.stdout.startswith("True primal_dual")
    assert cold.stdout == warm.stdout == troubled.stdout
    assert cold.stderr == warm.stderr == ""
    assert "was damaged" in troubled.stderr
