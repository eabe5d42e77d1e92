"""Keep compiled programs on disk between processes. Nothing here imports JAX until it must."""

import os
import time
import zlib
from contextlib import suppress
from pathlib import Path

from imagereg.runtime.resources import PathLike, require_writable

_CHECKED = "imagereg-checked"
_ZSTD = b"\x28\xb5\x2f\xfd"
# File times are coarse, and those of a network disk come from another clock.
_SLACK_SECONDS = 60


def cache_compiled(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process's first fit skips compiling.

    The command line always does this. It turns on JAX's persistent cache, which holds for all of
    this process's JAX programs. JAX runs what it finds there, so use a folder that only you can
    write to. It may be deleted at any time.

    Args:
        folder: By default `$JAX_COMPILATION_CACHE_DIR`, or else `~/.cache/imagereg/jax`.

    Returns:
        The folder.

    Example:
        >>> import imagereg as ir
        >>> ir.cache_compiled("compiled").name
        'compiled'
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(folder or default_folder()).expanduser().absolute()
    require_writable(path / _CHECKED)
    remove_broken_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks for its cache once, when it first compiles.
    compilation_cache.reset_cache()
    return path


def default_folder() -> str:
    """The user's own setting, or else a folder in their cache."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return os.environ.get("JAX_COMPILATION_CACHE_DIR", str(home / "imagereg" / "jax"))


def remove_broken_entries(folder: Path) -> None:
    """Delete entries that a killed process cut short, among those written since the last check.

    JAX can neither read such an entry nor replace it, and would compile its program in every run.
    """
    began, marker = time.time() - _SLACK_SECONDS, folder / _CHECKED
    with suppress(OSError):  # no cache yet, or one that is not ours to change
        last = marker.stat().st_mtime if marker.exists() else 0
        for entry in folder.glob("*-cache"):
            with suppress(FileNotFoundError):
                if entry.stat().st_ctime >= last and not _is_whole(entry.read_bytes()):
                    entry.unlink()
        marker.touch()
        os.utime(marker, (began, began))


def _is_whole(packed: bytes) -> bool:
    if packed.startswith(_ZSTD):
        try:
            import zstandard
        except ImportError:
            return True  # another environment's, which can judge it
        stream, failure = zstandard.ZstdDecompressor().decompressobj(), zstandard.ZstdError
    else:
        stream, failure = zlib.decompressobj(), zlib.error
    with suppress(failure):
        stream.decompress(packed)
    return bool(stream.eof)
