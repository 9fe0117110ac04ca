#!/usr/bin/env bash
# Freezes a sample of the format that a binary writes: a store, a backup, and what the daemon said about them.
# Usage: migrations/freeze.sh target/debug/copyset migrations/format-N
# Needs buf and jq.
set -euo pipefail

binary=$1
sample=$2
schema=$(dirname "$0")/../proto
mkdir "$sample"
scratch=$(mktemp -d)
daemon=
trap '[[ -z $daemon ]] || kill "$daemon"; rm -r "$scratch"' EXIT

# Each start begins a timeline. Snapshots are taken often, and the last commits are still in the log.
start_daemon() {
    local listening
    coproc DAEMON {
        exec "$binary" serve --json --data-dir "$sample/store" --listen 127.0.0.1:0 --http-listen 127.0.0.1:0 \
            --snapshot-after-kib 4 --down-after 1h --out-after 2h --seed 1
    }
    daemon=$!
    read -r listening <&"${DAEMON[0]}"
    COPYSET_SERVER=$(jq -r .grpc <<<"$listening")
    export COPYSET_SERVER
}

stop_daemon() {
    kill "$daemon"
    wait "$daemon"
    daemon=
}

copyset() {
    "$binary" "$@" --json
}

remember() {
    local answer
    answer=$(copyset "$@")
    # A restored cluster skips ahead in revisions, and what is estimated or waited for is not stored.
    printf '{"command":"%s","answer":%s}\n' "$*" "$answer" |
        sed -E 's/,"(revision|load_over_share|[a-z]+_seconds_left)":[0-9.e-]+//g
            s/,"waiting":\[.*\]//; s/,"waits_for":"([^"\\]|\\.)*"//g' >>"$sample/answers.jsonl"
}

# Makes a call that the command line lacks. Its request is a jq expression, which may use jq's further arguments.
call() {
    local method=$1
    shift
    jq --null-input "$@" | buf curl --schema "$schema" --protocol grpc --http2-prior-knowledge --data @- \
        "http://$COPYSET_SERVER/copyset.v1.$method"
}

heartbeat() {
    call PlacementService/Heartbeat "{nodeId: \"$1\", storageId: \"$2\"}"
}

# Reports the first copies that are under way to a node. The last argument is the outcome: `{}` is a success.
report() {
    local node=$1 count=$2 outcome=$3 reports
    reports=$(copyset moves list | jq --arg node "$node" --argjson count "$count" '
        [.moves[].placement | select(.incoming | index($node))
            | {pool, object, moveId: .move_id, position: ([.shards[] | select(.incoming == $node) | .position][0] // 0)}
        ][:$count]')
    call PlacementService/ReportMoves "{nodeId: \"$node\", reports: $reports | map(. + $outcome)}"
}

# Takes a node's inventory. The arguments are the fields that say which history it follows, and what it reports.
inventory() {
    local node=$1 follows=$2 findings=$3 ticket
    local disk="{nodeId: \"$node\", storageId: \"disk-of-$node\"} + $follows"
    # No disk here has this digest, so the daemon always waits for the report.
    ticket=$(call PlacementService/StartInventory "{disk: ($disk), digest: 1}" | jq --slurp '.[-1].ticket')
    call PlacementService/ReportInventory "{nodeId: \"$node\", ticket: $ticket, last: true} + $findings"
}

# An object of the pool "inventoried", as an inventory names it. Its generation is a string, since jq would round it.
replica() {
    call PlacementService/GetPlacement "{pool: \"inventoried\", object: \"$1\"}" |
        jq '.placement | {pool, object, generation}'
}

# The latest point of the cluster's history.
point() {
    call PlacementService/GetPlacement '{pool: "inventoried", object: "kept"}' | jq '{timeline, revision}'
}

import() {
    call AdminService/ImportPlacements "{pool: \"inventoried\", objects: [$1]}"
}

# The nodes d1 to d3 send inventories, and hold every object of the pool "inventoried". The node d4 sends none after the
# rollback. The cluster is left in its third timeline, and has lost another.
lose_a_timeline_and_adopt_it() {
    local node former_id kept first_point lost_point recovered released adopted_point
    copyset node add d1 --zone a --label disk=hdd
    copyset node add d2 --zone b --label disk=hdd
    copyset node add d3 --zone c --label disk=hdd
    copyset node add d4 --zone c
    copyset pool create inventoried --node-selector disk=hdd
    copyset assign --pool inventoried kept
    kept=$(replica kept)
    for node in d{1..4}; do
        inventory "$node" '{}' '{}'
    done
    former_id=$(copyset status | jq .cluster_id)
    first_point=$(point)
    stop_daemon
    cp -R "$sample/store" "$scratch/older"

    start_daemon
    copyset assign --pool inventoried recovered released
    recovered=$(replica recovered)
    released=$(replica released)
    lost_point=$(point)
    stop_daemon
    rm -r "$sample/store"
    mv "$scratch/older" "$sample/store"

    start_daemon
    for node in d{1..3}; do
        inventory "$node" "{clusterId: $former_id, seen: $lost_point}" "{found: [$kept, $recovered, $released]}"
    done
    copyset adopt
    copyset release --pool inventoried released
    adopted_point=$(point)
    stop_daemon
    start_daemon

    jq --null-input "{former_id: $former_id, points: [$first_point, $adopted_point], lost_point: $lost_point,
        released_generation: $released.generation}" >"$sample/history.json"
}

# Leaves an object with each standing of a holder. Moves are paused, so nothing repairs them.
leave_holders_in_doubt() {
    import '{object: "not-found", nodes: ["d1", "d2", "d3"]}'
    local replica='{pool: "inventoried", object: "not-found"}'
    inventory d1 '{}' "{missing: [$replica]}"
    inventory d2 '{}' "{found: [$replica]}"
    inventory d3 '{}' "{found: [$replica]}"
    import '{object: "recorded", nodes: ["d1", "d2", "d3"]}'
    import '{object: "behind", nodes: ["d1", "d2", "d3"], behind: ["d2"]}'
    copyset assign --pool inventoried assigned
    call PlacementService/AssignCopyset '{pool: "inventoried", object: "provisional", provisional: true}'
}

pools=(default combo partition random nested coded)
start_daemon
{
    lose_a_timeline_and_adopt_it
    for zone in a b c; do
        copyset node add "$zone"{1..8} --zone "$zone" --label disk=ssd --availability-nines 2.5
    done
    copyset node add a9 --zone a --address a9.example:7000 --weight 2
    copyset pool create combo --strategy combo --objects 100 --failures 3 --fatal 2
    copyset pool create partition --strategy partition --failure-domain zone
    copyset pool create random --strategy random --replicas 2 --node-selector disk=ssd --strict-domains
    copyset pool create nested --at-most zone=2 --min-replicas 2 --slack 3 --tolerance 2%
    copyset pool create coded --erasure 4+2 --at-most zone=2
    copyset pool create deleted
    for pool in "${pools[@]}"; do
        copyset assign --pool "$pool" object-{1..40}
        copyset assign --pool "$pool" --affinity-key table-1 tablet-{1..4} 'ünïcode'
    done
    copyset assign --pool partition --replicas 2 pair
    copyset assign --pool nested --size 4GiB large object-1
    copyset pool create mirrored --mirror-only
    copyset moves throttle --bytes-per-second 1TiB --per-source 16
    copyset pool delete deleted
    copyset release object-7
    heartbeat a1 old-disk
    heartbeat a1 new-disk
    heartbeat b2 only-disk
    sleep 1
    # The first that does not hold the last copy of an object of a1's.
    for node in c{8..1}; do
        copyset node remove "$node" --force && break
    done
    copyset node drain b2
    sleep 1
    # The copies that are not reported here stay under way.
    copyset moves pause
    report a1 1 '{}'
    report a1 3 '{error: "bad cable"}'
    for node in b{1,3,4,5,6,7,8}; do
        report "$node" 1 '{}'
    done
    node=$(copyset moves list | jq --exit-status --raw-output '[.moves[].placement.incoming[]][0]')
    report "$node" 1 '{error: "no source has it", sourceMissing: true}'
    leave_holders_in_doubt
    # Past the backoff, so that no copy changes its state while the sample is read.
    sleep 2
    copyset assign last
} >/dev/null

remember node list
remember pool list
remember moves list
remember pool groups default
for pool in "${pools[@]}" inventoried; do
    remember locate --all --pool "$pool"
    remember pool copysets "$pool"
done
copyset backup "$sample/backup" >/dev/null

stop_daemon
rm "$sample/store/lock"
