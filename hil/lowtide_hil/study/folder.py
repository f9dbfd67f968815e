"""The folder that --out names."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from lowtide_aggregator.errors import InputError, LowtideError

FILES = ("load.csv", "sessions.csv", "summary.json", "report.html")


def prepare_folder(out_dir: str | Path, inputs: Iterable[str | Path] = ()) -> Path:
    """Create the folder, and fail now rather than after a long run if it cannot take the files."""
    folder = Path(out_dir)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to {folder} ({cause}): give --out another folder") from None
    sources = [Path(each) for each in inputs if Path(each).exists()]
    for target in (folder / name for name in FILES):
        if target.is_dir():
            raise InputError(f"{target} is a folder: move it, or give --out another folder")
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"the results would replace your {target}: give --out another folder")
    return folder


def write_files(folder: Path, texts: Mapping[str, str]) -> None:
    """Write every file before replacing any, so that a full disk spoils no earlier results."""
    drafts = {name: folder / f".{name}.part" for name in texts}
    try:
        for name, draft in drafts.items():
            draft.write_text(texts[name], encoding="utf-8", errors="replace", newline="")
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise LowtideError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
