#!/usr/bin/env python3
"""A program for `copyset agent --exec` that keeps replicas as plain files and copies them with rsync.

    copyset node add n1 --address n1.example.com:/srv/store
    STORAGE_DIR=/srv/store copyset agent --id n1 --exec examples/agent/rsync_storage.py

A node's address is its directory as rsync names it. A replica is the file replicas/POOL/OBJECT, with both
names percent-encoded, so an object whose encoded name passes 255 bytes cannot be stored. Plain files
have no place for a generation, so never use a name twice.
"""

import contextlib
import errno
import fcntl
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote, unquote

# Copies the replica at a relative path from the node with an address, into a local file.
Fetch = Callable[[str, str, Path], None]

# The exit status by which a copy tells the agent that no source has the object.
SOURCE_MISSING = 66
# rsync's exit status when it has reached the source and could not transfer the file.
RSYNC_PARTIAL_TRANSFER = 23
PARTIAL_PREFIX = "copyset-"


class NotThere(Exception):
    """A source has answered that it does not have the replica."""


def relative_path(pool: str, name: str) -> str:
    """A leading dot is encoded too, so that no name leads out of the directory."""
    encoded = (quote(part, safe="") for part in (pool, name))
    return "replicas/" + "/".join("%2E" + part[1:] if part.startswith(".") else part for part in encoded)


def fetch_with_rsync(address: str, path: str, into: Path) -> None:
    command = ["rsync", "--protect-args", "--inplace", "--", f"{address}/{path}", str(into)]
    ended = subprocess.run(command, stderr=subprocess.PIPE, text=True, errors="replace")
    sys.stderr.write(ended.stderr)
    # rsync ends each complaint with the number of the error, whatever the language.
    not_found = re.search(rf"(link_stat|change_dir) .*\({errno.ENOENT}\)$", ended.stderr, re.MULTILINE)
    if ended.returncode == RSYNC_PARTIAL_TRANSFER and not_found:
        raise NotThere
    ended.check_returncode()


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def replace(root: Path, path: str, fill: Callable[[Path], object]) -> None:
    """Puts a file in place whole and durably, or not at all."""
    target, partial = root / path, root / "partial"
    for directory in (target.parent, partial):
        directory.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=partial, prefix=PARTIAL_PREFIX, delete=False) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            fill(Path(file.name))
        except Exception:
            Path(file.name).unlink(missing_ok=True)
            raise
        os.fsync(file.fileno())
        os.replace(file.name, target)
    for directory in target.relative_to(root).parents:
        sync(root / directory)


def remove_abandoned_copies(root: Path) -> None:
    """A call that is killed leaves its partial file behind, and no longer holds the lock on it."""
    for path in root.glob(f"partial/{PARTIAL_PREFIX}*"):
        try:
            with path.open() as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # An empty one may be about to be locked.
                if path.stat().st_size > 0:
                    path.unlink()
        except (BlockingIOError, FileNotFoundError):
            pass


def copy(root: Path, path: str, addresses: list[str], fetch: Fetch) -> None:
    failure: int | str = SOURCE_MISSING
    for address in addresses:
        try:
            return replace(root, path, functools.partial(fetch, address, path))
        except NotThere:
            pass
        except subprocess.CalledProcessError:
            # rsync has said why, and the agent reports the last words.
            failure = "every source failed"
        except OSError as error:
            failure = f"{address}: {error}"
    sys.exit(failure)


def delete(file: Path) -> None:
    try:
        file.unlink()
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENAMETOOLONG):
            raise


def list_replicas(root: Path) -> None:
    """What is left out gets rebuilt, so this must fail if a directory cannot be read. `glob` would pass over it."""
    for pool in (root / "replicas").iterdir():
        for file in pool.iterdir() if pool.is_dir() else []:
            # A file may be deleted while the listing runs.
            with contextlib.suppress(FileNotFoundError):
                names = {"pool": unquote(pool.name), "object": unquote(file.name)}
                print(json.dumps({**names, "size_bytes": file.stat().st_size}))


def main(root: Path, fetch: Fetch) -> None:
    operation, text = sys.argv[1], sys.stdin.read()
    request = json.loads(text)
    if not root.is_dir():
        sys.exit(f"{root} is not a directory")
    # The agent starts with load-checkpoint. If `replicas` is gone after that, so is the disk, and the empty mount point
    # must not pass for a disk that has lost its files.
    if operation == "load-checkpoint":
        (root / "replicas").mkdir(exist_ok=True)
    elif not (root / "replicas").is_dir():
        sys.exit(f"{root}/replicas is gone; mount the disk")
    remove_abandoned_copies(root)
    if operation == "list":
        list_replicas(root)
    elif operation == "copy":
        addresses = [source["address"] for source in request["sources"]]
        copy(root, relative_path(request["pool"], request["object"]), addresses, fetch)
    elif operation == "delete":
        delete(root / relative_path(request["pool"], request["object"]))
    elif operation == "load-checkpoint":
        with contextlib.suppress(FileNotFoundError):
            print((root / "checkpoint").read_text())
    elif operation == "save-checkpoint":
        replace(root, "checkpoint", lambda file: file.write_text(text))
    else:
        sys.exit(f"this program cannot {operation}")


if __name__ == "__main__":
    main(Path(os.environ["STORAGE_DIR"]), fetch_with_rsync)
