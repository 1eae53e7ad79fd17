"""Files that are written whole or not at all."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from wingtrace.core.errors import InputError

_SCRATCH = re.compile(r"\.(.+)\.([0-9]{1,9})\.part")
_WATCHERS = ContextVar[tuple[Callable[[Path], None], ...]]("watchers", default=())


def as_path(value: object, name: str = "path") -> Path:
    """Check that the argument `name` of a public function is a path."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"`{name}` is a {type(value).__name__}.", "Give the name of a file.")
    return Path(value)


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("this is a folder, not a file.", "Name a file inside it.", path)
    if not path.exists():
        raise InputError("there is no such file.", "Check the spelling and the folder.", path)


def require_folder(path: Path | None, content: str) -> None:
    """Refuse a file where a folder for `content` is to be."""
    if path and path.is_file():
        raise InputError("this is a file.", f"Name a folder for {content}.", path)


def require_separate(paths: Mapping[str, Path | None]) -> None:
    """Refuse to write two tables to one file."""
    taken = set()
    for name, path in paths.items():
        if path and path.resolve() in taken:
            raise InputError("both tables would go here.", f"Give `{name}` another name.", path)
        taken.add(path and path.resolve())


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    existing = [path for path in inputs if path and path.exists()]
    for output in outputs:
        if output and output.exists() and any(map(output.samefile, existing)):
            raise InputError(
                "this is also an input.", "Choose another name for the result.", output
            )


def _is_running(process: int) -> bool:
    if os.name == "nt":  # where a signal would end it, and its open files cannot be removed anyway
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def remove_scratch(folder: Path, name: str = "") -> None:
    """Remove what killed processes left half written: of the file `name`, or of any."""
    with suppress(OSError):
        for found in filter(None, map(_SCRATCH.fullmatch, os.listdir(folder))):  # noqa: PTH208
            if name in ("", found[1]) and not _is_running(int(found[2])):
                with suppress(OSError):
                    (folder / found[0]).unlink()


@contextmanager
def watching_files(watcher: Callable[[Path], None]) -> Iterator[None]:
    """Tell `watcher` of each file that is complete, just before it takes its place."""
    token = _WATCHERS.set((*_WATCHERS.get(), watcher))
    try:
        yield
    finally:
        _WATCHERS.reset(token)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` only if the block finishes."""
    if path.is_dir():
        raise InputError("this is a folder, not a file.", "Name a file to write.", path)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_scratch(path.parent, path.name)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        for watcher in _WATCHERS.get():
            watcher(path)
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"the file cannot be written ({error.strerror or error}).",
            "Check that the disk has room, that you may write there, and that no other program "
            "has the file open.",
            path,
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Write files that belong together; none is replaced until all are on the disk."""
    with ExitStack() as stack:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            stack.enter_context(replacing(path)).write_bytes(data)
