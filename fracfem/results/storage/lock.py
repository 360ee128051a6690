"""The lock of a result folder, also where `flock` is missing or holds on one node only.

The lock file is created exclusively, names its holder, and is touched while the holder lives. On
the holder's own node `flock` says at once whether it still does. From another node only the
file's age can. A holder that was taken for dead finds its file replaced, and stops.
"""

import errno
import fcntl
import json
import os
import platform
import threading
import time
from contextlib import suppress
from pathlib import Path

NAME = ".fracfem-lock"
HEARTBEAT_SECONDS = 15.0
STALE_SECONDS = 300.0  # far more than a file server's delay, or the difference of two clocks
_DYING_SECONDS = 2.0  # the ranks of a killed job can outlive their launcher for a moment
_WRITING_SECONDS = 1.0  # a younger file may be empty because its holder has just created it
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)  # 524: Cray DVS

type Holder = dict[str, str | int]


class HeldError(Exception):
    """Another run holds the lock. `host` names its node, if that is another one."""

    def __init__(self, host: object = None) -> None:
        self.host = host


class Lock:
    """Takes the lock of a folder, or raises HeldError. For one rank."""

    def __init__(self, folder: Path) -> None:
        self._path, self._me = folder / NAME, identity(folder)
        self.lost = False
        deadline = time.monotonic() + _DYING_SECONDS
        while True:
            try:
                if (descriptor := self._try()) is not None:
                    break
            except HeldError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
        self._descriptor, self._released = descriptor, threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def refresh(self) -> None:
        """Touch the lock file, or set `lost` if another run has taken the folder."""
        with suppress(OSError, ValueError):  # a removed or edited file is no sign of another run
            self.lost = self.lost or json.loads(self._path.read_bytes() or b"{}") != self._me
            if not self.lost:
                os.utime(self._path)

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        self.refresh()
        with suppress(OSError):
            if not self.lost:
                self._path.unlink()
        with suppress(OSError):
            os.close(self._descriptor)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            self.refresh()

    def _try(self) -> int | None:
        """Create the lock file and return its descriptor; or remove a stale one and return None."""
        try:
            descriptor, new = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        except FileExistsError:
            descriptor, new = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), False
        try:
            has_flock = _flock(descriptor)
            with suppress(FileNotFoundError):  # the last holder may have just removed the file
                if os.path.samestat(os.fstat(descriptor), self._path.stat()):
                    if new:
                        os.write(descriptor, json.dumps(self._me).encode())
                        os.fsync(descriptor)
                        return os.dup(descriptor)
                    self._require_dead(descriptor, has_flock)
                    self._path.unlink()
            return None
        finally:
            os.close(descriptor)

    def _require_dead(self, descriptor: int, has_flock: bool) -> None:
        """Raise HeldError unless the run that the lock file names has ended."""
        me, age = self._me, time.time() - os.fstat(descriptor).st_mtime
        try:
            holder = {key: json.loads(os.pread(descriptor, 4096, 0))[key] for key in me}
        except (ValueError, LookupError, TypeError):
            if abs(age) < _WRITING_SECONDS:
                raise HeldError from None
            return
        requeued = me["job"] and me["job"] == holder["job"] and me["restart"] != holder["restart"]
        if age > STALE_SECONDS or requeued or holder["folder"] != me["folder"]:
            return
        same_host, same_kernel = (me[key] and me[key] == holder[key] for key in ("host", "boot"))
        if has_flock and (same_host or same_kernel):
            return
        if not same_host:
            raise HeldError(holder["host"])
        if holder["boot"] == me["boot"] and _exists(holder["pid"]):
            raise HeldError


def identity(folder: Path) -> Holder:
    """This process as the lock file names it. A copied folder is told apart by its inode."""
    boot = Path("/proc/sys/kernel/random/boot_id")  # containers on one node share it
    return {
        "host": platform.node(),
        "boot": boot.read_text().strip() if os.access(boot, os.R_OK) else "",
        "pid": os.getpid(),
        "job": os.environ.get("SLURM_JOB_ID", ""),
        "restart": os.environ.get("SLURM_RESTART_COUNT", ""),
        "folder": folder.stat().st_ino,
    }


def _flock(descriptor: int) -> bool:
    """Lock the file. False if the file system cannot."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise HeldError from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return False
    return True


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # sends nothing
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
