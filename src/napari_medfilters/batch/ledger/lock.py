"""One batch at a time into a folder. The operating system holds the lock, so it ends with the process."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import locket

from ..inputs.finding import LEDGER_FOLDER

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # As on Lustre or NFS mounted without locks.


@contextmanager
def locked(out: Path, notes: list[str]) -> Iterator[None]:
    """Create the output folder, and hold it. If its file system has no locks, say so in `notes`."""
    folder = out.resolve() / LEDGER_FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(locket.lock_file(folder / "lock", timeout=0))
        except locket.LockError:
            raise ValueError(
                f"another batch is writing into {out}; wait for it to end, or choose another output folder"
            ) from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            notes.append(f"The file system cannot lock {out}, so start no other batch into it meanwhile")
        yield
