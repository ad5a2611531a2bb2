"""The text of the exported files, and writing them, never over a file that is not smpc's own."""

import hashlib
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpc.errors import InputError
from smpc.export.description import Description, Table
from smpc.export.recording import Step, tolerances_of

_STAMP = re.compile(
    rb"(?:/\*|#) Exported by smpc as (\w+), with the checksum (\w+)\.(?: \*/)?\r?\n"
)

_HEADERS = ("mpc", "types", "data", "algebra", "internal")
_SOURCES = (
    "step",
    "filter",
    "limits",
    "plan",
    "cost",
    "qp",
    "hessian",
    "search",
    "recovery",
)
_LONGEST_NAME = 30


def write(folder: Path, name: str, files: Mapping[str, str]) -> None:
    """Write the files, and remove those of an earlier export by this name that are left over."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"folder must be a folder, but {folder} is a file")
    for path in (folder / file for file in files):
        if (path.exists() or path.is_symlink()) and not _is_own(path, name):
            raise InputError(
                f"{path} is not from an export named {name!r}, or has been changed since, so "
                "nothing was written; move that file away, or export to another folder"
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob(f"{name}_*.[ch]"):
        if _is_own(path, name):
            path.unlink()
    for file, text in files.items():
        body = text.encode("ascii")
        words = f"Exported by smpc as {name}, with the checksum {_checksum(body)}."
        stamp = f"# {words}\n" if file.endswith(".txt") else f"/* {words} */\n"
        (folder / file).write_bytes(stamp.encode("ascii") + body)


def _is_own(path: Path, name: str) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    content = path.read_bytes()
    stamp = _STAMP.match(content)
    if stamp is None:
        return False
    return (stamp[1].decode(), stamp[2].decode()) == (name, _checksum(content[stamp.end() :]))


def is_another_export(content: bytes, text: str) -> bool:
    """Tell whether a file's stamp is not that of the text which an export wrote to it."""
    stamp = _STAMP.match(content)
    return stamp is not None and stamp[2].decode() != _checksum(text.encode("ascii"))


def _checksum(body: bytes) -> str:
    # Version control may have changed the ends of the lines.
    return hashlib.sha256(body.replace(b"\r\n", b"\n")).hexdigest()[:16]


def as_name(name: Any) -> str:
    """Check the name that every symbol and file starts with."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            "name must be a C identifier, of ASCII letters, digits and underscores, that starts "
            f"with a letter, such as 'pump'; got {name!r}"
        )
    if len(name) > _LONGEST_NAME:
        raise InputError(f"name must have at most {_LONGEST_NAME} characters, got {len(name)}")
    return name


def with_prefix(text: str, name: str) -> str:
    """Return the text with `name` in place of the prefix smpc."""
    return re.sub(
        r"\b(smpc|SMPC)_", lambda found: f"{name if found[1] == 'smpc' else name.upper()}_", text
    )


def packaged(file: str) -> str:
    """Return one of the files in `c/`."""
    return (resources.files("smpc.export") / "c" / file).read_text(encoding="ascii")


def files_of(
    name: str,
    description: Description,
    conditions: Mapping[str, NDArray[Any]],
    steps: list[Step],
    signals: Mapping[str, Sequence[str]],
) -> dict[str, str]:
    """Return the folder's files by name. `signals` has the names of each vector's entries."""
    own = (
        ["tube", "terminal_set"]
        if description.sizes["IS_TUBE"]
        else ["receding", "boole", "newton_step"]
    )
    own += ["adaptive"] * description.sizes["IS_ADAPTIVE"]
    own += ["ledger"] * description.sizes["CARRIES_RISK"]
    sources = [f"smpc_{part}.c" for part in (*_SOURCES, *own)]
    copied = [*(f"smpc_{part}.h" for part in _HEADERS), *sources, "smpc_self_test.c"]
    files = {file: packaged(file) for file in copied}
    listed = "".join(f"\n    {file}" for file in ("smpc_data.c", *sources))
    files["CMakeLists.txt"] = packaged("CMakeLists.txt").replace(" @SOURCES@", listed)
    files["smpc_data.c"] = _data(description, conditions)
    files["smpc_recorded.h"] = _recorded(description, steps)
    _check_no_clash(name, "".join(files.values()) + _sizes(description))
    files = {with_prefix(file, name): with_prefix(text, name) for file, text in files.items()}
    files[f"{name}_sizes.h"] = _legend(signals) + with_prefix(_sizes(description), name)
    return files


def _check_no_clash(name: str, text: str) -> None:
    """Refuse a prefix that would turn one of the code's symbols into another."""
    functions_and_macros = set(re.findall(r"\w+(?=\()|\b[A-Z_]+\b", text))
    for word in sorted(set(re.findall(r"\b(?:smpc|SMPC)_\w+", text))):
        if (renamed := with_prefix(word, name)) != word and renamed in functions_and_macros:
            raise InputError(
                f"name {name!r} would give two things in the C the name {renamed}; choose "
                f"another, such as '{name[:20]}_control'"
            )


def _legend(signals: Mapping[str, Sequence[str]]) -> str:
    """Return a comment that numbers the signals. A user's names keep only harmless characters."""
    lines = ["/* The controller's sizes and precision, and the order of its signals."]
    for heading, names in signals.items():
        lines += [" *", f" * {heading}:"] if names else []
        plain = (re.sub(r"[^A-Za-z0-9 _.,:;()\[\]%+=-]", "_", name)[:80] for name in names)
        lines += [f" *   {index:3d}  {name}" for index, name in enumerate(plain)]
    return "\n".join([*lines, " */", ""])


def _sizes(description: Description) -> str:
    real = "float" if description.sizes["IS_SINGLE"] else "double"
    macros = "\n".join(f"#define SMPC_{key} {int(size)}" for key, size in description.sizes.items())
    return (
        f"#ifndef SMPC_SIZES_H\n#define SMPC_SIZES_H\n\ntypedef {real} smpc_real;\n\n{macros}\n\n"
        "#endif\n"
    )


def _data(description: Description, conditions: Mapping[str, NDArray[Any]]) -> str:
    stages = []
    for step in range(len(conditions["w_mean"])):
        members = [
            f".{member} = {{{', '.join(_literals(description.as_reals(table[step])))}}},"
            for member, table in conditions.items()
        ]
        stages.append("    {\n" + _wrapped(members, indent=8, separator="\n") + "\n    },\n")
    parts = [
        '/* The constants that smpc_data.h describes. */\n#include "smpc_data.h"',
        "#include <math.h>",
        *(_definition(f"smpc_{key}", table) for key, table in description.tables.items()),
        f"const smpc_conditions smpc_default_conditions = {{{{\n{''.join(stages)}}}}};",
    ]
    return "\n\n".join(parts) + "\n"


def _recorded(description: Description, steps: list[Step]) -> str:
    reals: dict[str, Any] = {
        "x0": [step.x0 for step in steps],
        "u_prev": [step.u_prev for step in steps],
        "measurements": [step.measurement for step in steps],
        "inputs": [step.u for step in steps],
        "tolerances": tolerances_of(steps, bool(description.sizes["IS_SINGLE"])),
    }
    tables = {key: Table("smpc_real", description.as_reals(each)) for key, each in reals.items()}
    tables["starts_run"] = Table("bool", np.array([step.starts_run for step in steps]))
    parts = [
        '/* Steps of the Python controller, for the self-test. */\n#include "smpc_mpc.h"',
        f"enum {{ SMPC_RECORDED_STEPS = {len(steps)} }};",
        *(f"static {_definition(f'smpc_recorded_{key}', table)}" for key, table in tables.items()),
    ]
    return "\n\n".join(parts) + "\n"


def _definition(symbol: str, table: Table) -> str:
    values = table.values
    if not values.ndim:
        return f"const {table.type} {symbol} = {_literals(values)[0]};"
    # C has no empty arrays.
    rows = values.reshape(-1, values.shape[-1]) if values.size else np.zeros((1, 1), dtype=int)
    lines = "\n".join(_wrapped([f"{each}," for each in _literals(row)], 4, " ") for row in rows)
    size = " * ".join(map(str, values.shape)) if values.size else "1"
    return f"const {table.type} {symbol}[{size}] = {{\n{lines}\n}};"


def _wrapped(pieces: Iterable[str], indent: int, separator: str) -> str:
    margin = " " * indent
    lines = separator.join(pieces).splitlines()
    wrapper = textwrap.TextWrapper(100, margin, margin, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, lines))


def _literals(values: NDArray[Any]) -> list[str]:
    """Return C literals that read back as exactly these numbers."""
    if values.dtype.kind != "f":
        return [str(each).lower() for each in values.ravel().tolist()]
    suffix = "F" if values.dtype == np.float32 else ""
    words = {"inf": "INFINITY", "-inf": "-INFINITY"}
    # NumPy's own text depends on the user's print options.
    texts = (np.format_float_scientific(each + 0, trim="-", exp_digits=1) for each in values.flat)
    return [words.get(text) or ("0" if text == "0e+0" else text + suffix) for text in texts]
