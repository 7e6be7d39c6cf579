"""The data files that a folder or a pattern stands for, and the columns in their paths."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from sketchd.errors import InputError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not os.path.lexists(path)


def data_files(path: Path) -> list[Path]:
    """In order of their paths, with part-9 before part-10."""
    if is_pattern(path):
        fixed = next((at for at, part in enumerate(path.parts) if re.search(r"[*?[]", part)), 0)
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        roots = [match for match in matches if not any(map(_is_hidden, match.parts[fixed:]))]
    else:
        roots = [path]
    # Two links to one file, or a pattern that matches a folder and its files, must count once.
    ordered = sorted((file for root in roots for file in _walk(root, ())), key=_natural_order)
    files: dict[Path, Path] = {}
    for file in ordered:
        files.setdefault(file.resolve(), file)
    if not files:
        found = "matches no file" if is_pattern(path) else "is a folder with no data file"
        raise InputError(f"{path} {found}; name a file, or a folder or a pattern of Parquet files")
    return list(files.values())


def partition_columns(file: Path) -> dict[str, str | None]:
    """Hive's convention: the rows under a folder `day=2026-03-04` have that `day`."""
    pairs = (folder.partition("=") for folder in file.absolute().parent.parts)
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def _walk(path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.resolve() not in above:
        for name, kind in _TABLE_LOGS.items():
            if (path / name).exists():
                raise InputError(
                    f"{path} is a {kind} table, whose files also hold rows that were deleted or "
                    "replaced; export the table as plain Parquet"
                )
        try:
            children = [child for child in path.iterdir() if not _is_hidden(child.name)]
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        for child in children:
            yield from _walk(child, (*above, path.resolve()))


def _is_hidden(name: str) -> bool:
    """Writers leave _SUCCESS, _temporary, checksums and folder markers beside the data."""
    is_marker = name.endswith((".crc", "_$folder$"))
    return is_marker or name.startswith(".") or (name.startswith("_") and "=" not in name)


def _natural_order(file: Path) -> tuple[list[list[str | int]], str]:
    words = (re.split(r"([0-9]+)", part) for part in file.parts)
    return [[int(w) if at % 2 else w for at, w in enumerate(part)] for part in words], str(file)
