#!/usr/bin/env python3
"""The rsync example with HTTP in place of rsync, so that the conformance suite can play its peer."""

import os
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).parents[2] / "examples" / "agent"))

import rsync_storage  # noqa: E402


def fetch(address: str, path: str, into: Path) -> None:
    try:
        with build_opener(ProxyHandler({})).open(f"http://{address}/{path}") as response:
            into.write_bytes(response.read())
    except HTTPError as error:
        if error.code == 404:
            raise rsync_storage.NotThere from error
        raise


rsync_storage.main(Path(os.environ["COPYSET_DIR"]), fetch)
