"""Generates the package `copyset.v1` from the repository's proto files while the wheel is built."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class GenerateStubs(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.output = TemporaryDirectory()
        proto = Path(self.root).parents[1] / "proto"
        sources = sorted(proto.glob("copyset/v1/*.proto"))
        if not sources:
            sys.exit(f"{proto} has no proto files: install from a whole clone of the repository")
        outputs = [f"--{kind}_out={self.output.name}" for kind in ("python", "grpc_python", "mypy", "mypy_grpc")]
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", f"-I{proto}", *outputs, *sources], check=True)
        package = Path(self.output.name) / "copyset"
        for marker in ("__init__.py", "py.typed", "v1/__init__.py"):
            (package / marker).touch()
        build_data["force_include"][str(package)] = "copyset"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.output.cleanup()
