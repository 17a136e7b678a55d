"""The process-wide JAX settings, changed only on request."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from jaxcredit._base.errors import ConfigurationError, InputError

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def configure(*, devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set JAX up for jaxcredit. Call it before any other JAX work; calling it again is harmless.

    It turns on float64, has XLA compile small loops as one kernel, makes one CPU device a core, and keeps compiled
    programs on disk. A loop setting, device count or cache folder that you gave JAX yourself is kept.

    Args:
        devices: CPU devices to spread batches over. The default is one for each core this process may use.
        cache: The folder for compiled programs; True for `JAXCREDIT_CACHE` or else the user's cache folder; False
            for none.
    """
    if devices is not None and devices < 1:
        raise InputError(f"devices must be at least 1, not {devices}.")
    os.environ["XLA_FLAGS"] = _with_loop_option(os.environ.get("XLA_FLAGS", ""))

    import jax

    jax.config.update("jax_enable_x64", True)
    _set_devices(devices)
    _set_cache(cache)


def require_float64() -> None:
    import jax

    if not jax.config.values["jax_enable_x64"]:
        raise ConfigurationError("jaxcredit needs 64-bit floats. Call jc.configure() before you build a model or fit.")


def _with_loop_option(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    setting = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
    if _EXTRA_OPTIONS in flags:  # a second copy of the flag would replace the first
        return flags.replace(_EXTRA_OPTIONS, f"{setting},", 1)
    return f"{flags} {setting}".strip()


def _set_devices(devices: int | None) -> None:
    import jax

    if devices is None:
        chosen = jax.config.values["jax_num_cpu_devices"] > 0
        if not chosen and "xla_force_host_platform_device_count" not in os.environ["XLA_FLAGS"]:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            with suppress(RuntimeError):  # JAX has started: its devices stay, which costs speed only
                jax.config.update("jax_num_cpu_devices", cores)
        return
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        if len(jax.devices("cpu")) != devices:
            raise ConfigurationError(
                "JAX has already started, so its devices are fixed. Call jc.configure(devices=...) first."
            ) from None


def _set_cache(cache: bool | str | os.PathLike[str]) -> None:
    import jax
    from platformdirs import user_cache_dir

    if cache is False:
        jax.config.update("jax_compilation_cache_dir", None)
        return
    if cache is True and jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = Path(os.environ.get("JAXCREDIT_CACHE") or user_cache_dir("jaxcredit")) if cache is True else Path(cache)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if cache is True:  # a read-only home only means compiling again
            return
        raise ConfigurationError(f"Cannot write to the cache folder {folder}: {error.strerror}.") from None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
