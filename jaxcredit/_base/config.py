"""The process-wide JAX settings, changed only on request."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxcredit._base.cache import own_folder, sweep
from jaxcredit._base.errors import ConfigurationError, InputError
from jaxcredit._base.files import try_writing
from jaxcredit._base.machine import available_cores

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_CACHE_MEGABYTES = 1000

_configured = False
_cache_folder: Path | None = None


def configure(*, devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set JAX up for jaxcredit. Call it before any other JAX work; calling it again is harmless.

    It turns on float64, has XLA compile small loops as one kernel, makes one CPU device a core, and keeps compiled
    programs on disk. A loop setting, device count or cache folder that you gave JAX yourself is kept.

    Args:
        devices: CPU devices to spread batches over. The default is one for each core this process may use.
        cache: Where to keep compiled programs; True for `JAXCREDIT_CACHE` or else the user's cache folder; False
            for nowhere. In a folder that you name they go into the subfolder `jaxcredit-compiled`, and nothing outside
            that is touched. They are trimmed to 1,000 MB, or to `JAXCREDIT_CACHE_MB`.
    """
    global _configured
    if devices is not None and devices < 1:
        raise InputError(f"devices must be at least 1, not {devices}.")
    os.environ["XLA_FLAGS"] = _with_loop_option(_given_flags())

    import jax

    jax.config.update("jax_enable_x64", True)
    _set_devices(devices)
    _set_cache(cache)
    _configured = True


class CacheSettings(NamedTuple):
    """What a worker on this machine needs to share its parent's cache."""

    own_folder: Path | None
    jax_folder: str | None
    enabled: bool


def cache_settings() -> CacheSettings:
    import jax

    values = jax.config.values
    return CacheSettings(_cache_folder, values["jax_compilation_cache_dir"], values["jax_enable_compilation_cache"])


def cache_folder() -> Path | None:
    """Our own folder of compiled programs; None if there is none, or if JAX's switch for its cache is off."""
    settings = cache_settings()
    return settings.own_folder if settings.enabled else None


def configure_local_worker(devices: int, settings: CacheSettings) -> None:
    """Use the parent's cache as it is. The parent has swept it."""
    global _cache_folder
    import jax

    configure(devices=devices, cache=False)
    jax.config.update("jax_enable_compilation_cache", settings.enabled)
    _cache_folder = settings.own_folder
    _point_jax_at(settings.jax_folder)


def configure_once() -> None:
    """For a worker, which may be a fresh process, or a thread of one that has made its own choices."""
    if not _configured:
        # JAX would take three quarters of a GPU's memory at once, and other workers may share that GPU.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        configure()


def require_float64() -> None:
    import jax

    if not jax.config.values["jax_enable_x64"]:
        raise ConfigurationError("jaxcredit needs 64-bit floats. Call jc.configure() before you build a model or fit.")


def _given_flags() -> str:
    """XLA takes a value that does not start with two dashes for the name of a file of flags."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if not flags or flags.startswith("--"):
        return flags
    try:
        return Path(flags).read_text().strip()
    except (OSError, ValueError):
        raise ConfigurationError(
            f"XLA_FLAGS is {flags!r}: neither flags that start with -- nor a readable file. Correct or unset it."
        ) from None


def _with_loop_option(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    setting = f"{_LOOP_OPTION}=1000000000"
    if _EXTRA_OPTIONS in flags:  # a second copy of the flag would replace the first
        return re.sub(f"{_EXTRA_OPTIONS}[\"']?", rf"\g<0>{setting},", flags)
    return f"{flags} {_EXTRA_OPTIONS}{setting}".strip()


def _set_devices(devices: int | None) -> None:
    import jax

    if devices is None:
        chosen = jax.config.values["jax_num_cpu_devices"] > 0
        if not chosen and "xla_force_host_platform_device_count" not in os.environ["XLA_FLAGS"]:
            with suppress(RuntimeError):  # JAX has started: its devices stay, which costs speed only
                jax.config.update("jax_num_cpu_devices", available_cores())
        return
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        if len(jax.devices("cpu")) != devices:
            raise ConfigurationError(
                "JAX has already started, so its devices are fixed. Call jc.configure(devices=...) first."
            ) from None


def _set_cache(cache: bool | str | os.PathLike[str]) -> None:
    global _cache_folder
    import jax

    if cache is False:
        _cache_folder = None
        _point_jax_at(None)
        return
    jax_folder = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or (cache is True and _cache_folder and jax_folder):
        return
    if cache is True:
        on_this_machine = jax_folder if jax_folder and "://" not in jax_folder else None
        folder = own_folder(os.environ.get("JAXCREDIT_CACHE") or on_this_machine)
    else:
        folder = own_folder(cache)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError as error:
        if cache is True:  # a read-only home only means compiling again
            return
        raise ConfigurationError(f"Cannot write to the cache folder {cache}: {error.strerror}.") from None
    sweep(folder, _cache_limit())
    _cache_folder = folder
    if cache is not True or not jax_folder:
        _point_jax_at(str(folder))


def _cache_limit() -> float:
    """In bytes."""
    megabytes = os.environ.get("JAXCREDIT_CACHE_MB") or str(_CACHE_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d+)?", megabytes):
        raise ConfigurationError(f"JAXCREDIT_CACHE_MB must be a number of megabytes, such as 500, not {megabytes!r}.")
    return float(megabytes) * 1e6


def _point_jax_at(folder: str | None) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation
    if _cache_folder is not None and folder == str(_cache_folder):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
