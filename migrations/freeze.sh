#!/usr/bin/env bash
# Freezes a sample of the format that a binary writes: a store, a backup, and what the daemon said about them.
# Usage: migrations/freeze.sh target/debug/copyset migrations/format-N
set -euo pipefail

binary=$1
sample=$2
mkdir "$sample"

# A snapshot is taken early on, and the last commits are still in the log.
coproc DAEMON {
    exec "$binary" serve --json --data-dir "$sample/store" --listen 127.0.0.1:0 --http-listen 127.0.0.1:0 \
        --snapshot-after-kib 4 --down-after 1h --out-after 2h
}
daemon=$!
trap 'kill "$daemon" 2>/dev/null || true' EXIT
read -r listening <&"${DAEMON[0]}"
COPYSET_SERVER=$(sed -E 's/.*"grpc":"([^"]*)".*/\1/' <<<"$listening")
export COPYSET_SERVER

copyset() {
    "$binary" "$@" --json
}

remember() {
    local answer
    answer=$(copyset "$@")
    # A restored cluster skips ahead in revisions, and what is estimated is not stored.
    printf '{"command":"%s","answer":%s}\n' "$*" "$answer" |
        sed -E 's/,"(revision|load_over_share|[a-z]+_seconds_left)":[0-9.e-]+//g' >>"$sample/answers.jsonl"
}

# Fields of a protobuf message, as escapes for printf. Each is a number and a value, of less than 128 bytes or 16,384.
bytes_field() {
    printf '\\x%02x\\x%02x%s' $(($1 * 8 + 2)) "$(printf '%b' "$2" | wc -c)" "$2"
}
number_field() {
    printf '\\x%02x\\x%02x\\x%02x' $(($1 * 8)) $(($2 % 128 + 128)) $(($2 / 128))
}

# Makes a call that only storage nodes make, and that the command line therefore lacks.
call() {
    printf '\0\0\0\0%b%b' "\\x$(printf '%02x' "$(printf '%b' "$2" | wc -c)")" "$2" |
        curl --silent --http2-prior-knowledge --data-binary @- --header 'content-type: application/grpc' \
            --output /dev/null --dump-header - "http://$COPYSET_SERVER/copyset.v1.PlacementService/$1" |
        grep --quiet '^grpc-status: 0'
}

heartbeat() {
    call Heartbeat "$(bytes_field 1 "$1")$(bytes_field 2 "$2")"
}

# Reports the first copies that are under way to a node. An empty error reports success.
report() {
    local node=$1 count=$2 error=$3 pool object id position
    copyset moves list |
        jq -r --arg node "$node" '.moves[].placement | select(.incoming | index($node))
            | "\(.pool) \(.object) \(.move_id) \([.shards[]? | select(.incoming == $node) | .position][0] // 0)"' |
        sed -n "1,${count}p" |
        while read -r pool object id position; do
            call ReportMoves "$(bytes_field 1 "$node")$(bytes_field 2 \
                "$(bytes_field 1 "$pool")$(bytes_field 2 "$object")$(number_field 3 "$id")$(bytes_field 4 "$error")$(
                    number_field 5 "$position")")"
        done
}

pools=(default combo partition random nested coded)
{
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
    copyset moves throttle --bytes-per-second 1TiB
    copyset pool delete deleted
    copyset release object-7
    heartbeat a1 old-disk
    heartbeat a1 new-disk
    heartbeat b2 only-disk
    sleep 1
    copyset node remove c8 --force
    copyset node drain b2
    sleep 1
    # The copies that are not reported here stay under way.
    copyset moves pause
    report a1 1 ''
    report a1 3 'bad cable'
    for node in b{1,3,4,5,6,7,8}; do
        report "$node" 1 ''
    done
    # Past the backoff, so that no copy changes its state while the sample is read.
    sleep 2
    copyset assign last
} >/dev/null

remember node list
remember pool list
remember moves list
remember pool groups default
for pool in "${pools[@]}"; do
    remember locate --all --pool "$pool"
    remember pool copysets "$pool"
done
copyset backup "$sample/backup" >/dev/null

kill "$daemon"
wait "$daemon"
rm "$sample/store/lock"
