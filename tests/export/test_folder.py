"""The exported folder: it builds by itself, keeps to its own names, and harms nothing."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import smpc
from docs.outputs import ROOT
from smpc.cli import main
from tests.export.lockstep import startable_case
from tests.support import integrator, one_in

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wdouble-promotion", "-Wshadow"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
KINDS = {
    "receding": smpc.RecedingHorizonController,
    "adaptive": smpc.AdaptiveController,
    "tube": smpc.TubeController,
}


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(autouse=True)
def no_leak_check(monkeypatch):
    """The C allocates nothing, and the leak checker cannot run in every container."""
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")


def built(folder, *files, flags=SANITIZED):
    tests = [f"-D{file.stem.upper()}" for file in files if str(file).endswith("_self_test.c")]
    run("cc", *STRICT, *flags, *tests, *files, "-lm", "-o", folder / "program")
    return folder / "program"


def masses(folder, kind="receding", name="masses", **options):
    example = smpc.examples.mass_spring_damper(feedback="lqr", u_min=-20, du_max=30)
    controller = KINDS[kind](example.problem, method="boole")
    return smpc.export_c(controller, folder, name=name, x0=example.x0, **options)


def small(folder, name="small", kind="receding", problem=None):
    controller = KINDS[kind](problem or integrator(y_max=1, feedback="lqr"), method="boole")
    return smpc.export_c(controller, folder, name=name)


@pytest.mark.parametrize("precision", one_in(2, ["double", "single"]))
@pytest.mark.parametrize("kind", one_in(2, KINDS))
def test_the_self_test_passes_under_the_sanitizers(kind, precision, tmp_path):
    masses(tmp_path, kind, precision=precision)
    assert "passed: 30 steps" in run(built(tmp_path, *tmp_path.glob("*.c")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:in single precision")
@pytest.mark.parametrize("seed", range(36))
def test_so_does_that_of_a_random_problem_when_optimised(seed, tmp_path):
    _, controller = startable_case(np.random.default_rng(seed))
    smpc.export_c(controller, tmp_path, name="any", precision=["double", "single"][seed % 5 % 2])
    assert "passed" in run(built(tmp_path, *tmp_path.glob("*.c"), flags=["-O2", *SANITIZED]))


@pytest.mark.parametrize("kind", one_in(3, KINDS))
def test_a_problem_without_limits_has_no_empty_array(kind, tmp_path):
    small(tmp_path, kind=kind, problem=integrator(horizon=1, feedback="lqr", confidence=None))
    assert "passed" in run(built(tmp_path, *tmp_path.glob("*.c"), flags=["-O2"]))


def test_the_self_test_fails_if_the_controller_is_wrong(tmp_path):
    masses(tmp_path)
    data = tmp_path / "masses_data.c"
    data.write_text(re.sub(r"(allowed_risk = )[^;]*", r"\g<1>0.3", data.read_text()))
    result = subprocess.run(built(tmp_path, *tmp_path.glob("*.c"), flags=[]), capture_output=True)
    assert result.returncode == 1
    assert b"FAILED" in result.stdout


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_it_builds_by_cmake(tmp_path):
    small(tmp_path / "with space")
    run(
        "cmake", "-S", tmp_path / "with space", "-B", tmp_path / "build", "-DCMAKE_BUILD_TYPE=Debug"
    )
    run("cmake", "--build", tmp_path / "build")
    assert "100% tests passed" in run("ctest", cwd=tmp_path / "build")


def test_two_controllers_link_into_one_program_and_keep_no_state(tmp_path):
    first = masses(tmp_path / "a", "tube", "first", precision="single")
    second = masses(tmp_path / "b", "adaptive", "Second")
    sources = [*first.sources, *second.sources]
    run("cc", "-c", "-fno-pic", *sources, cwd=tmp_path)
    for symbols in re.findall(
        r"\n(\w+?)_\w+\.o:\n((?:.+\n)*)", run("nm", *(f"{s.stem}.o" for s in sources), cwd=tmp_path)
    ):
        prefix, lines = symbols
        for kind, name in (line.split()[-2:] for line in lines.splitlines()):
            assert kind in "TtRrU", f"{name} can be written to"
            is_libm = re.fullmatch(
                r"(erfc|exp|log|sqrt|nextafter|fm(ax|in))f?|mem(set|cpy)|__stack_chk_fail", name
            )
            assert kind.islower() or name.startswith(f"{prefix}_") or is_libm, name
    (tmp_path / "main.c").write_text("""
        #include "a/first_mpc.h"
        #include "b/Second_mpc.h"
        int main(void) {
            first_state a; first_work a_work; Second_state b; Second_work b_work;
            float x[FIRST_NX] = {-0.5F, -0.5F}, u[FIRST_NU];
            double y[SECOND_NX] = {-0.5, -0.5}, v[SECOND_NU];
            first_init(&a, NULL, NULL);
            Second_init(&b, NULL, NULL);
            return first_step(&a, &a_work, x, NULL, u).status != FIRST_OPTIMAL ||
                   Second_step(&b, &b_work, y, NULL, v).status != SECOND_OPTIMAL;
        }
    """)
    run(built(tmp_path, tmp_path / "main.c", *tmp_path.glob("*.o"), flags=["-no-pie"]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_bad_numbers_and_kicks_leave_it_within_its_limits_under_the_sanitizers(kind, tmp_path):
    export = masses(tmp_path, kind, precision="single")
    (tmp_path / "main.c").write_text("""
        #include <math.h>
        #include <string.h>
        #include "masses_mpc.h"
        static masses_state state, before;
        static masses_work work;
        static masses_conditions now;
        static float x[MASSES_NX] = {-0.5F, -0.5F}, u[MASSES_NU];
        static int is_refused(void) {
            memcpy(&before, &state, sizeof state);
            const masses_result result = masses_step(&state, &work, x, &now, u);
            now = masses_default_conditions;
            return result.status == MASSES_BAD_INPUT && u[0] == state.u_prev[0] &&
                   !memcmp(&before, &state, sizeof state);
        }
        int main(void) {
            masses_init(&state, NULL, NULL);
            now = masses_default_conditions;
            if (is_refused()) return 1;
            now.at[3].x_ref[1] = NAN;
            if (!is_refused()) return 2;
            now.at[20].y_max[0] = NAN;
            if (!is_refused()) return 3;
            now.at[2].y_min[0] = -5;  /* The problem has no such limit. */
            if (!is_refused()) return 4;
            x[0] = 3e38F;
            if (!is_refused()) return 5;
            x[0] = NAN;
            if (masses_set_applied_input(&state, x)) return 6;
            for (float kick = 0.01F; kick < 1e30F; kick *= -7) {
                const float last = state.u_prev[0];
                x[0] = x[3] = kick;
                masses_step(&state, &work, x, NULL, u);
                const int is_outside = u[0] < -20 || u[0] - last > 30;
                if (!isfinite(u[0]) || (!MASSES_IS_TUBE && is_outside)) return 7;
            }
            return 0;
        }
    """)
    run(built(tmp_path, tmp_path / "main.c", *export.sources))


def test_the_program_of_the_guide_runs(tmp_path):
    guide = (ROOT / "docs/export.md").read_text(encoding="utf-8")
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1].replace(
            '"heater_c"', repr(str(tmp_path))
        ),
        names,
    )
    board = """
        #include <stdlib.h>
        static int steps;
        static float read_temperature(void) { return 19; }
        static float setpoint(void) { return 21; }
        static void set_power(float power) { if (!(power > 0 && power <= 2)) exit(1); }
        static void raise_alarm(void) { exit(2); }
        static void wait_for_next_sample(void) { if (++steps == 5) exit(0); }
    """
    (tmp_path / "main.c").write_text(board + re.search(r"```c\n(.*?)```", guide, re.DOTALL)[1])
    run(built(tmp_path, tmp_path / "main.c", *names["export"].sources, flags=[]))


@pytest.mark.parametrize(
    "name", ["", "1st", "a-b", "a b", "_a", "pump\n", "é", "a*/b", "a" * 31, 3]
)
def test_a_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(smpc.InputError, match="name must"):
        small(tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_the_names_of_signals_stay_text(tmp_path):
    names = ["a */ int main(void); /*", "b\n#error broken\\", "c ??/", "smpc_température"]
    model = smpc.Model(0.5 * np.eye(4), np.ones(4), w_cov=1e-4, states=names, outputs=names)
    wall = smpc.Polytope(np.ones(4), 1, name="*/ wall")
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, y_max=1, polytopes=wall, confidence=0.9)
    small(tmp_path, "math", "adaptive", problem)
    assert "smpc_temp_rature" in (tmp_path / "math_sizes.h").read_text(encoding="ascii")
    assert "passed" in run(built(tmp_path, *tmp_path.glob("*.c"), flags=["-I", tmp_path]))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("change", ["foreign", "edited", "link", "other export"])
def test_it_overwrites_nothing_that_it_did_not_write(change, tmp_path):
    folder = tmp_path / "out"
    export = small(folder, "other" if change == "other export" else "small")
    if change == "foreign":
        (folder / "CMakeLists.txt").write_text("project(mine)\n")
    elif change == "edited":
        export.header.write_text(export.header.read_text() + "/* mine */\n")
    elif change == "link":
        export.header.symlink_to(export.header.rename(tmp_path / "mine.h"))
    before = contents(folder)
    with pytest.raises(smpc.InputError, match="nothing was written"):
        small(folder, kind="tube")
    assert contents(folder) == before


def test_a_new_export_replaces_the_last_and_leaves_other_files(tmp_path):
    small(tmp_path / "a", kind="tube")
    (tmp_path / "a/small_main.c").write_text("mine")
    small(tmp_path / "a")
    small(tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b") | {"small_main.c": b"mine"}


@pytest.mark.parametrize("variable", ["PATH", "CC"])
def test_without_a_compiler_it_exports_and_says_what_to_install(variable, tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "nowhere"))
    export = small(tmp_path)
    with pytest.raises(smpc.SmpcError, match=r"needs a C compiler.*apt install gcc"):
        export.load()


def test_fast_math_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    with pytest.raises(smpc.SmpcError, match="IEEE"):
        small(tmp_path).load()


def test_the_command(tmp_path, capsys):
    assert main(["export", "afti-f16", str(tmp_path), "--controller", "tube"]) == 0
    assert "afti_f16_mpc.h" in capsys.readouterr().out
    assert (tmp_path / "afti_f16_tube.c").exists()
    assert main(["export", "robot", str(tmp_path)]) == 2
    assert "cannot take" in capsys.readouterr().err


def test_a_build_may_take_the_whole_folder(tmp_path):
    small(tmp_path)
    (tmp_path / "sketch.c").write_text("int main(void) { return 0; }\n")
    run("cc", *STRICT, *tmp_path.glob("*.c"), "-lm", "-o", tmp_path / "sketch")


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("c++")), reason="needs CMake, C++")
def test_a_shared_library_in_cxx_can_add_the_folder(tmp_path):
    small(tmp_path / "small_c")
    (tmp_path / "plugin.cpp").write_text(
        '#include "small_mpc.h"\nvoid start(small_state *state) { small_init(state, 0, 0); }\n'
    )
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(app CXX)\nadd_subdirectory(small_c)\n"
        "add_library(app SHARED plugin.cpp)\ntarget_link_libraries(app small_mpc)\n"
    )
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    run("cmake", "--build", tmp_path / "build")


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs GCC")
@pytest.mark.parametrize(
    "flags",
    [
        "-Ofast",
        "-ffinite-math-only",
        "-funsafe-math-optimizations",
        "-ffast-math -fmath-errno",
        "-U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24",
    ],
)
def test_arithmetic_that_would_void_the_certificate_does_not_compile(flags, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    monkeypatch.setenv("CFLAGS", flags)
    with pytest.raises(smpc.SmpcError, match=r"IEEE arithmetic|double is too short"):
        small(tmp_path).load()


def test_the_self_test_fails_with_a_coarse_erfc(tmp_path):
    small(tmp_path)
    header = tmp_path / "small_algebra.h"
    header.write_text(header.read_text().replace("752)) / 2;", "752)) / 2.000001;"))
    result = subprocess.run(built(tmp_path, *tmp_path.glob("*.c"), flags=[]), capture_output=True)
    assert b"erfc is not accurate" in result.stdout


def test_an_export_whose_files_a_later_one_has_replaced_does_not_load(tmp_path):
    first = small(tmp_path)
    small(tmp_path, problem=integrator(y_max=1, feedback="lqr", horizon=9))
    with pytest.raises(smpc.SmpcError, match="later export"):
        first.load()
    small(tmp_path)
    assert first.load().step(0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["fp", "recorded", "flt", "has", "is", "go", "seek"])
def test_a_name_compiles_or_is_refused(name, tmp_path):
    try:
        small(tmp_path, name)
    except smpc.InputError as error:
        small(tmp_path, name := re.search(r"such as '(\w+)'", str(error))[1])
    run("cc", *STRICT, f"-D{name.upper()}_SELF_TEST", "-fsyntax-only", *tmp_path.glob("*.c"))


@pytest.mark.slow
def test_the_compiler_may_have_backslashes_in_its_path_and_hide_symbols(tmp_path, monkeypatch):
    compiler = tmp_path / r"tools\bin\cc"
    compiler.write_text('#!/bin/sh\nexec cc "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setenv("CFLAGS", "-fvisibility=hidden")
    assert small(tmp_path / "c").load().step(0) == pytest.approx(0, abs=1e-6)
