#!/usr/bin/env python3
"""Takes each safeguard of the data out in turn, and shows how the simulation notices.

usage: tests/tools/remove_safeguards.py [SEEDS [NAME...]]     from the repository root; SEEDS is like 0..200

It edits a copy of the source so that an environment variable switches one safeguard off, and builds that once. Each
safeguard is tried first with only the checks of the data, and then with all. It fails if one goes unnoticed.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

FINDINGS = "src/cluster/commands/inventory/findings.rs"
INVENTORY = "src/cluster/commands/inventory/mod.rs"
STATE = "src/cluster/state/data.rs"
NODES = "src/cluster/state/nodes.rs"
LOSS = "destroyed the last copy"

# For each safeguard: a file, a text in it, and what replaces that. In the last, $ is the text, and OFF is true while
# the safeguard is switched off.
SAFEGUARDS: dict[str, list[tuple[str, str, str]]] = {
    "a disk records its node": [
        ("src/client/node/mod.rs", "saved.node_id != self.id", "$ && !OFF"),
        ("src/cluster/commands/storage.rs", "owner.index() != node.index()", "$ && !OFF"),
    ],
    "a drop waits for claims": [("src/cluster/moves/need.rs", "if going.is_empty()", "$ || OFF")],
    "an import is a claim": [
        (NODES, "if will_report {", "if will_report && !(OFF && claim == Claim::Record) {"),
    ],
    "an assignment is a claim": [
        (NODES, "        if will_report ", "        if !(OFF && claim == Claim::Assignment) && will_report "),
    ],
    "a backup is a claim": [(NODES, "} else if self.is_unverified(node)", "$ && !OFF")],
    "adoption recovers objects": [(FINDINGS, "if !self.is_adoptable(replica.generation)", "$ || OFF")],
    "timelines": [
        (STATE, "Ok(if is_past", "$ || (OFF && seen.unwrap_or_default().revision <= self.revision)"),
        (FINDINGS, "is_valid(replica) && !is_explained", "!OFF && $"),
    ],
    "a generation shows a rollback": [(FINDINGS, "&& !is_explained", "$ && !OFF")],
    "a lookup names its disk": [
        ("src/cluster/views/listing.rs", "if let Some(disk) = &request.disk", "$ && !OFF"),
    ],
    "another generation is no replica": [(FINDINGS, "let is_same_object = replica.generation == 0", "$ || OFF")],
    "a release outlasts an adoption": [
        ("src/cluster/commands/release.rs", "(machine, object) {", "(machine, object) && !OFF {")
    ],
    "what is missing is rebuilt": [(INVENTORY, "for replica in &request.missing {", "$ if OFF { continue; }")],
    "what is unexpected is counted": [
        (
            FINDINGS,
            "if is_under_way && !is_adopted",
            "if OFF && !placement.is_held_by(self.node) || is_under_way && !is_adopted",
        )
    ],
    "no delete during an inventory": [
        (
            "src/client/node/inventory_gate.rs",
            "-> SemaphorePermit<'_> {",
            "$ if OFF { return self.deletes.acquire().await.unwrap(); }",
        ),
    ],
    "a first write gets time": [(FINDINGS, "if is_unreported && is_assigned_here", "$ && !OFF")],
    "a copy that has just ended is not judged": [(INVENTORY, "if report.error.is_empty()", "$ && !OFF")],
    "a commit names its generation": [
        (
            "src/cluster/commands/first_write.rs",
            "filter(|object| object.generation == generation)",
            "filter(|object| OFF || object.generation == generation)",
        ),
    ],
}


def build(scratch: Path) -> Path:
    """Returns the program that runs the library's tests."""
    listed = subprocess.run(["git", "ls-files"], check=True, capture_output=True, text=True).stdout
    for name in listed.splitlines():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(name, scratch / name)
    for safeguard, edits in SAFEGUARDS.items():
        is_off = f'crate::removed_safeguard().is_some_and(|name| name == "{safeguard}")'
        for name, text, replacement in edits:
            source = (scratch / name).read_text()
            if source.count(text) != 1:
                sys.exit(f"{name} no longer has {text!r} once; bring this script up to date")
            (scratch / name).write_text(source.replace(text, replacement.replace("$", text).replace("OFF", is_off)))
    with (scratch / "src/lib.rs").open("a") as library:
        library.write(
            "fn removed_safeguard() -> Option<&'static str> {"
            " static NAME: std::sync::OnceLock<Option<String>> = std::sync::OnceLock::new();"
            ' NAME.get_or_init(|| std::env::var("SAFEGUARD").ok()).as_deref() }\n'
        )
    command = ["cargo", "test", "--config", "profile.dev.package.copyset.opt-level=1", "--lib", "--no-run"]
    built = subprocess.run(
        [*command, "--target-dir", Path("target").resolve()], cwd=scratch, capture_output=True, text=True
    )
    program = re.search(r"Executable .*\((.*)\)", built.stderr)
    if not program:
        sys.exit(built.stderr)
    return Path(shutil.copy(scratch / program[1], scratch / "tests.bin"))


def failure_of(program: Path, safeguard: str, seed: int, only_data: bool) -> str | None:
    settings = {"SAFEGUARD": safeguard, "SIMULATION_SEEDS": f"{seed}..{seed + 1}", "RUST_BACKTRACE": "0"}
    if only_data:
        settings["SIMULATION_ONLY_DATA"] = "1"
    ran = subprocess.run([program, "invariants_hold"], env=os.environ | settings, capture_output=True, text=True)
    failure = re.search(r"^seed .{1,100}", ran.stdout, re.MULTILINE)
    return failure[0] if failure else None


def first_failure(program: Path, safeguard: str, seeds: range, only_data: bool) -> str | None:
    """With only the checks of the data, it is the first loss if there is one."""
    failures = {}
    for seed in seeds:
        if failure := failure_of(program, safeguard, seed, only_data):
            failures[seed] = failure
            if LOSS in failure or not only_data:
                failures = {seed: failure}
                break
    for seed, failure in failures.items():
        if fault := failure_of(program, "none", seed, only_data):
            sys.exit(f"the simulation fails with every safeguard in place: {fault}")
        return failure
    return None


def main() -> None:
    first, end = (sys.argv[1] if len(sys.argv) > 1 else "0..200").split("..")
    seeds = range(int(first), int(end))
    program = build(Path("target/safeguards").resolve())
    unnoticed = []
    for safeguard in sys.argv[2:] or SAFEGUARDS:
        failure = first_failure(program, safeguard, seeds, only_data=True)
        failure = failure or first_failure(program, safeguard, seeds, only_data=False)
        print(f"{safeguard}: {failure or 'UNNOTICED'}", flush=True)
        if not failure:
            unnoticed.append(safeguard)
    if unnoticed:
        sys.exit(f"the simulation does not notice the lack of: {', '.join(unnoticed)}")


if __name__ == "__main__":
    main()
