"""The process-wide JAX settings, changed only on request.

`configure` sets four things: 64-bit floats, one of XLA's flags, the number of CPU devices, and the folder of compiled
programs. The other functions here give a worker process the same settings. Each imports JAX for itself, so that
importing jaxcredit does not.
"""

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
# XLA compiles a loop as one kernel if its data take fewer bytes than this option says. Otherwise it dispatches every
# operation of every step by itself, which is most of the time that a filter on a small state takes.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 10**9  # so large that in practice every loop counts as small
_DEFAULT_CACHE_MEGABYTES = 1000  # trades disk space against compiling a program again

_configured = False
_cache_folder: Path | None = None  # our own folder of compiled programs. JAX's cache is usually pointed at it too


def configure(*, devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set JAX up for jaxcredit. Call it before any other JAX work; calling it again is harmless.

    It changes four settings for the whole process:

    - JAX computes with 64-bit floats.
    - XLA compiles each small loop as one kernel, which makes the filters faster.
    - JAX gets one CPU device for each core, so that a batch of fits is spread over the cores.
    - Compiled programs are kept on disk, so that a later run need not compile them again.

    If you have given JAX a loop setting, a device count or a cache folder yourself, the defaults leave it as it is.

    Args:
        devices: How many CPU devices to make. The default is one for each core that this process may use.
        cache: Where to keep compiled programs. True means the folder in the environment variable `JAXCREDIT_CACHE`,
            or else your user account's cache folder. False keeps none. You may also give a folder's path. In a folder
            that you name, the programs go into the subfolder `jaxcredit-compiled`, and nothing outside that is
            touched. Those longest unused are removed to keep it within 1,000 MB, or within the megabytes in the
            environment variable `JAXCREDIT_CACHE_MB`.

    Raises:
        InputError: If `devices` is less than 1.
        ConfigurationError: If JAX has already started with another number of devices than `devices`, if the folder
            given as `cache` cannot be written to, or if `XLA_FLAGS` or `JAXCREDIT_CACHE_MB` cannot be read.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> jnp.ones(3).dtype
        dtype('float64')
    """
    global _configured
    if devices is not None and devices < 1:
        raise InputError(f"devices must be at least 1, not {devices}.")
    os.environ["XLA_FLAGS"] = _with_loop_option(_given_flags())

    import jax

    jax.config.update("jax_enable_x64", True)
    if devices is None:
        _set_default_devices()
    else:
        _set_devices(devices)
    _set_cache(cache)
    _configured = True


class CacheSettings(NamedTuple):
    """What a worker on this machine needs to share its parent's cache."""

    own_folder: Path | None  # the one that `program_store` uses, and that we sweep
    jax_folder: str | None  # that of JAX's cache: the same, unless the user gave JAX another
    enabled: bool  # JAX's own switch for its cache, which `program_store` obeys too


def cache_settings() -> CacheSettings:
    import jax

    values = jax.config.values
    return CacheSettings(
        own_folder=_cache_folder,
        jax_folder=values["jax_compilation_cache_dir"],
        enabled=values["jax_enable_compilation_cache"],
    )


def cache_folder() -> Path | None:
    """Our own folder of compiled programs; None if there is none, or if JAX's switch for its cache is off."""
    settings = cache_settings()
    return settings.own_folder if settings.enabled else None


def configure_local_worker(devices: int, settings: CacheSettings) -> None:
    """Configure a worker that this machine's process started. It shares that parent's cache, which is already swept."""
    global _cache_folder
    import jax

    configure(devices=devices, cache=False)
    jax.config.update("jax_enable_compilation_cache", settings.enabled)
    _cache_folder = settings.own_folder
    _point_jax_at(settings.jax_folder)


def configure_once() -> None:
    """Configure an executor's worker, unless its process is configured already.

    The worker may be a fresh process, or a thread of the user's own process, whose choices must stay.
    """
    if not _configured:
        # JAX would take three quarters of a GPU's memory at once, and other workers may share that GPU.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        configure()


def require_float64() -> None:
    import jax

    if not jax.config.values["jax_enable_x64"]:
        raise ConfigurationError("jaxcredit needs 64-bit floats. Call jc.configure() before you build a model or fit.")


def _given_flags() -> str:
    """The user's XLA flags. As XLA does, this takes a value that does not start with two dashes for a file's name."""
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
    """The flags with our loop option added, unless the user has set it."""
    if _LOOP_OPTION in flags:
        return flags
    setting = f"{_LOOP_OPTION}={_LOOP_BYTES}"
    if _EXTRA_OPTIONS in flags:  # a second copy of the flag would replace the first, so ours joins the user's list
        return re.sub(f"{_EXTRA_OPTIONS}[\"']?", rf"\g<0>{setting},", flags)
    return f"{flags} {_EXTRA_OPTIONS}{setting}".strip()


def _set_default_devices() -> None:
    """One CPU device a core, unless the user has chosen a number."""
    import jax

    set_in_jax = jax.config.values["jax_num_cpu_devices"] > 0
    set_in_xla = "xla_force_host_platform_device_count" in os.environ["XLA_FLAGS"]
    if not (set_in_jax or set_in_xla):
        with suppress(RuntimeError):  # JAX has started: its devices stay, which costs speed only
            jax.config.update("jax_num_cpu_devices", available_cores())


def _set_devices(devices: int) -> None:
    import jax

    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        if len(jax.devices("cpu")) != devices:
            raise ConfigurationError(
                "JAX has already started, so its devices are fixed. Call jc.configure(devices=...) first."
            ) from None


def _set_cache(cache: bool | str | os.PathLike[str]) -> None:
    global _cache_folder

    if cache is False:
        _cache_folder = None
        _point_jax_at(None)
    elif not cache_settings().enabled:
        return
    elif cache is True:
        _use_default_cache()
    else:
        _use_named_cache(cache)


def _use_default_cache() -> None:
    """Our folder goes under `JAXCREDIT_CACHE`, or else under JAX's folder, or else in the user's cache folder."""
    jax_folder = cache_settings().jax_folder
    if _cache_folder and jax_folder:  # an earlier call has chosen
        return
    is_local = jax_folder and "://" not in jax_folder  # JAX's may be in the cloud, as gs://bucket is
    folder = own_folder(os.environ.get("JAXCREDIT_CACHE") or (jax_folder if is_local else None))
    try:
        _make_writable_folder(folder)
    except OSError:  # a read-only home only means compiling again
        return
    _adopt_folder(folder)
    if not jax_folder:
        _point_jax_at(str(folder))


def _use_named_cache(parent: str | os.PathLike[str]) -> None:
    folder = own_folder(parent)
    try:
        _make_writable_folder(folder)
    except OSError as error:
        raise ConfigurationError(f"Cannot write to the cache folder {parent}: {error.strerror}.") from None
    _adopt_folder(folder)
    _point_jax_at(str(folder))


def _make_writable_folder(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    try_writing(folder)


def _adopt_folder(folder: Path) -> None:
    """Sweep a folder, and make it our own folder of compiled programs."""
    global _cache_folder
    sweep(folder, _cache_limit())
    _cache_folder = folder


def _cache_limit() -> float:
    """The most that the folder may hold, in bytes."""
    megabytes = os.environ.get("JAXCREDIT_CACHE_MB") or str(_DEFAULT_CACHE_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d+)?", megabytes):
        raise ConfigurationError(f"JAXCREDIT_CACHE_MB must be a number of megabytes, such as 500, not {megabytes!r}.")
    return float(megabytes) * 1e6


def _point_jax_at(folder: str | None) -> None:
    """Make this the folder of JAX's compilation cache. None turns that cache off."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation
    if _cache_folder is not None and folder == str(_cache_folder):
        # By default JAX keeps only programs that took a second to compile, but many of ours take less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
