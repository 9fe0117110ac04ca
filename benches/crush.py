#!/usr/bin/env python3
"""Compares copyset with CRUSH on the same nodes, objects, joins, drains and failures.

Needs `crushtool`, which Debian ships in ceph-base, and a built `copyset`:

    python3 benches/crush.py --copyset target/release/copyset

CRUSH gets a root of straw2 zones, each a straw2 bucket of devices, and the usual
rule that takes one device from each of several zones. A node that dies or is
drained is marked out, as Ceph does it. The balancer does not run. With --erasure
the rule is Ceph's own for erasure codes, in which each position is drawn by itself.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations
from pathlib import Path
from typing import Any

Placement = list[tuple[int, ...]]
Row = tuple[str, float, float, str]

# What CRUSH gives for a position that it found no device for.
NO_DEVICE = 2**31 - 1

EVENTS = {
    "one_joins": "one node joins",
    "one_leaves": "one node leaves",
    "tenth_joins": "a tenth join",
    "tenth_leaves": "a random tenth leave",
    "last_tenth_leaves": "the last tenth leave",
    "one_dies": "one node dies",
}

# The "optimal" profile, which is what a new Ceph cluster has.
TUNABLES = {
    "choose_local_tries": 0,
    "choose_local_fallback_tries": 0,
    "choose_total_tries": 50,
    "chooseleaf_descend_once": 1,
    "chooseleaf_vary_r": 1,
    "chooseleaf_stable": 1,
    "straw_calc_version": 1,
    "allowed_bucket_algs": 54,
}


def run(*command: object) -> str:
    """Returns a command's output, or ends the script with its complaint."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"error: {' '.join(words)} failed:\n{done.stderr.strip()}")
    return done.stdout


def note(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


@dataclass
class Copy:
    target: int
    sources: list[int]
    # From how many different sources it has to read.
    reads: int
    is_repair: bool
    done: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Crush:
    """Node n is device n, in zone n % zones, as in `copyset simulate movement`."""

    directory: Path
    zones: int
    objects: int
    replicas: int
    # The replicas or shards that it takes to read an object.
    needed: int

    def source(self, nodes: frozenset[int]) -> str:
        lines = [f"tunable {name} {value}" for name, value in TUNABLES.items()]
        lines += [f"device {node} osd.{node}" for node in sorted(nodes)]
        lines += ["type 0 osd", "type 1 zone", "type 2 root"]
        zones = []
        for zone in range(self.zones):
            items = [f"item osd.{node} weight 1" for node in sorted(nodes) if node % self.zones == zone]
            lines += [f"zone z{zone} {{", f"id {-2 - zone}", "alg straw2", "hash 0", *items, "}"]
            zones.append(f"item z{zone} weight {len(items)}")
        lines += ["root default {", "id -1", "alg straw2", "hash 0", *zones, "}"]
        steps = ["step take default", "step chooseleaf firstn 0 type zone", "step emit"]
        if self.needed > 1:
            tries = ["step set_chooseleaf_tries 5", "step set_choose_tries 100"]
            steps = [*tries, *(step.replace("firstn", "indep") for step in steps)]
        kind = "type erasure" if self.needed > 1 else "type replicated"
        # Ceph 16 demands the sizes, and later releases ignore them.
        lines += ["rule across_zones {", "id 0", kind, "min_size 1", "max_size 32", *steps, "}"]
        return "\n".join(lines) + "\n"

    def mappings(self, nodes: frozenset[int], out: frozenset[int] = frozenset()) -> str:
        source, compiled = self.directory / "map.txt", self.directory / "map.bin"
        source.write_text(self.source(nodes))
        run("crushtool", "--compile", source, "--outfn", compiled)
        inputs = ["--rule", 0, "--num-rep", self.replicas, "--min-x", 0, "--max-x", self.objects - 1]
        inputs += [word for node in sorted(out) for word in ("--weight", node, 0)]
        return run("crushtool", "--infn", compiled, "--test", "--show-mappings", *inputs)

    def parse(self, mappings: str) -> Placement:
        placement = [tuple(map(int, found.split(","))) for found in re.findall(r"\[([\d,]+)\]", mappings)]
        if len(placement) != self.objects:
            sys.exit(f"error: crushtool mapped {len(placement)} of {self.objects} objects")
        return placement

    def copies(self, old: Sequence[int], new: Sequence[int], out: frozenset[int]) -> list[Copy]:
        """What takes an object from one mapping to the next. A shard that changes its node is written again."""
        alive = [node for node in old if node not in out and node != NO_DEVICE]
        if self.needed == 1:
            return [Copy(node, alive, 1, len(alive) < len(old)) for node in new if node not in old]
        moved = [(was, now) for was, now in zip(old, new, strict=True) if now not in (was, NO_DEVICE)]
        return [
            Copy(now, [was], 1, False) if was in alive else Copy(now, alive, self.needed, True) for was, now in moved
        ]

    def share(self, node: int, nodes: frozenset[int]) -> float:
        """The replicas that a node should hold. With a zone for each replica, every zone holds every object."""
        if self.zones > self.replicas:
            return self.objects * self.replicas / len(nodes)
        return self.objects / sum(other % self.zones == node % self.zones for other in nodes)


def repair_rounds(copies: list[Copy]) -> int:
    """Rounds until every object is whole, if in each a node sends one replica or shard and receives one."""
    rounds = 0
    while copies := [copy for copy in copies if len(copy.done) < copy.reads <= len(copy.sources)]:
        sending: set[int] = set()
        receiving: set[int] = set()
        for copy in copies:
            free = [source for source in copy.sources if source not in sending and source not in copy.done]
            if free and copy.target not in receiving:
                sending.add(free[0])
                receiving.add(copy.target)
                copy.done.add(free[0])
        rounds += 1
    return rounds


def crush_costs(
    crush: Crush, nodes: frozenset[int], before: Placement, changes: Sequence[frozenset[int]]
) -> tuple[float, list[int]]:
    """Replicas copied over the least possible in all of `changes` together, and the rounds of each one's repair."""
    held = Counter(node for holders in before for node in holders)
    copied, least, rounds = 0, 0.0, []
    # A change that was drawn twice gives the same placement twice.
    for number, (changed, times) in enumerate(Counter(changes).items(), start=1):
        note(f"crushtool: change {number} of {len(set(changes))}")
        now, out = nodes | changed, nodes & changed
        after = crush.parse(crush.mappings(now, out))
        copies = [copy for old, new in zip(before, after, strict=True) for copy in crush.copies(old, new, out)]
        copied += times * len(copies)
        least += times * sum(held[node] if node in nodes else crush.share(node, now) for node in changed)
        rounds += [repair_rounds([copy for copy in copies if copy.is_repair])] * times
    return copied / least, rounds


def shape(file: Path, placement: Sequence[Sequence[Any]], args: argparse.Namespace) -> list[float]:
    """Copysets, fatal sets, mean scatter width, the fullest node over the mean, and the chance of loss."""
    fatal = args.replicas - args.needed + 1
    question = ["--failures", args.failures, "--fatal", fatal, "--time-limit", "20s"]
    risk = json.loads(run(args.copyset, "risk", "--placement", file, *question, "--json"))
    placement = [tuple(sorted(node for node in holders if node != NO_DEVICE)) for holders in placement]
    fatal_sets = len({nodes for holders in set(placement) for nodes in combinations(holders, fatal)})
    loads = Counter(node for holders in placement for node in holders)
    pairs = {pair for holders in set(placement) for pair in permutations(holders, 2)}
    fullest = max(loads.values()) * len(loads) / sum(loads.values())
    return [risk["copysets_in_use"], fatal_sets, len(pairs) / len(loads), fullest, risk["loss_probability"]]


def compare(args: argparse.Namespace, directory: Path) -> list[Row]:
    ours, theirs = directory / "copyset.csv", directory / "crush.txt"
    sizes = [f"--{name}={getattr(args, name)}" for name in ("nodes", "zones", "objects", "trials", "seed")]
    redundancy = f"--erasure={args.erasure}" if args.erasure else f"--replicas={args.replicas}"
    policy = [f"--strategy={args.strategy}", redundancy]
    policy += [f"--scatter-width={args.scatter_width}"] if args.scatter_width else []
    events = ",".join(event.replace("_", "-") for event in args.only or EVENTS)
    command = [args.copyset, "simulate", "movement", *policy, *sizes, f"--only={events}"]
    study = json.loads(run(*command, "--save-placement", ours, "--json"))

    crush, nodes = Crush(directory, args.zones, args.objects, args.replicas, args.needed), frozenset(range(args.nodes))
    theirs.write_text(crush.mappings(nodes))
    before = crush.parse(theirs.read_text())
    our_placement = [line.split(",")[1:] for line in ours.read_text().splitlines()]

    names = ["copysets", "fatal sets", "mean scatter width", "fullest node / mean"]
    names.append(f"loss probability, {args.failures} failures")
    our_shape = shape(ours, our_placement, args)
    their_shape = shape(theirs, before, args)
    rows = list(zip(names, our_shape, their_shape, [",.0f", ",.0f", ".1f", ".2f", ".4%"], strict=True))
    for outcome in study["events"]:
        changes = [frozenset(trial["nodes"]) for trial in outcome["trials"]]
        name = f"copied / least, {EVENTS[outcome['event']]}"
        their_ratio, their_rounds = crush_costs(crush, nodes, before, changes)
        rows.append((name, outcome["ratio"], their_ratio, ".2f"))
        if outcome["event"] == "one_dies":
            both = [trial["repair_rounds"] for trial in outcome["trials"]], their_rounds
            for word, rank in [("least", 0), ("median", len(changes) // 2), ("most", -1)]:
                rows.append((f"rounds of its repair, {word}", sorted(both[0])[rank], sorted(both[1])[rank], ".0f"))
    note("")
    return rows


def advise(args: argparse.Namespace, directory: Path) -> str:
    """What `copyset advise` makes of CRUSH's placement."""
    placement, inventory = directory / "crush.txt", directory / "nodes.csv"
    crush = Crush(directory, args.zones, args.objects, args.replicas, args.needed)
    placement.write_text(crush.mappings(frozenset(range(args.nodes))))
    inventory.write_text("id,zone\n" + "".join(f"osd.{node},z{node % args.zones}\n" for node in range(args.nodes)))
    flags = [f"--failures={args.failures}", *(["--json"] if args.json else [])]
    flags += [f"--scatter-width={args.scatter_width}"] if args.scatter_width else []
    flags += [f"--erasure={args.erasure}"] if args.erasure else []
    return run(args.copyset, "advise", "--placement", placement, "--inventory", inventory, *flags)


def erasure(text: str) -> str:
    if not re.fullmatch(r"\d+\+\d+", text):
        raise argparse.ArgumentTypeError("write data and parity shards, such as 8+3")
    return text


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--copyset", default=os.path.join("target", "release", "copyset"), help="the binary")
    parser.add_argument("--strategy", default="elastic", choices=["elastic", "partition", "random"])
    defaults = {"nodes": 999, "zones": 3, "objects": 32_768, "replicas": 3, "trials": 50, "failures": 10, "seed": 1}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    parser.add_argument("--scatter-width", type=int, help="default: as for a pool")
    parser.add_argument("--erasure", type=erasure, metavar="K+M", help="stripes in place of replicas, such as 8+3")
    parser.add_argument("--only", nargs="+", choices=list(EVENTS), help="try only these changes")
    parser.add_argument("--advise", action="store_true", help="instead, show the way from CRUSH's placement to ours")
    parser.add_argument("--json", action="store_true", help="print JSON")
    args = parser.parse_args()
    args.needed = 1
    if args.erasure:
        args.needed, parity = map(int, args.erasure.split("+"))
        args.replicas = args.needed + parity
    return args


def main() -> None:
    args = arguments()
    for program, remedy in [("crushtool", "install ceph-base"), (args.copyset, "build it, or pass --copyset")]:
        if shutil.which(program) is None:
            sys.exit(f"error: {program} was not found; {remedy}")
    with tempfile.TemporaryDirectory() as directory:
        if args.advise:
            print(advise(args, Path(directory)), end="")
            return
        rows = compare(args, Path(directory))
    if args.json:
        print(json.dumps([{"measure": name, "copyset": ours, "crush": theirs} for name, ours, theirs, _ in rows]))
        return
    print(f"{'':40}{'copyset':>10}{'CRUSH':>10}")
    for name, ours, theirs, form in rows:
        print(f"{name:40}{ours:>10{form}}{theirs:>10{form}}")


if __name__ == "__main__":
    main()
