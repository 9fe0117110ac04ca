#!/usr/bin/env bash
# Runs every benchmark, each beside its peer. On Debian: apt-get install etcd-server etcd-client ceph-base
set -euo pipefail
cd "$(dirname "$0")/.."

for tool in etcd etcdctl crushtool python3 go; do
  command -v "$tool" >/dev/null || {
    echo "$tool is missing: install etcd-server, etcd-client, ceph-base, python3 and Go" >&2
    exit 1
  }
done

ulimit -n "$(ulimit -H -n)"
cargo bench --bench '*'
# The same beside the newest etcd, which is built from its Go module.
cache=${CARGO_TARGET_DIR:-$PWD/target}/peers
COPYSET_CI_CACHE=$cache .ci/store.sh build
PATH=$cache/etcd-3.7:$PATH cargo bench --bench service -- assign
crush=(python3 benches/crush.py --copyset "${CARGO_TARGET_DIR:-target}/release/copyset")
"${crush[@]}"
"${crush[@]}" --only one_dies --scatter-width 40
"${crush[@]}" --only one_dies --nodes 60 --objects 2000
"${crush[@]}" --only one_dies --erasure 8+3 --nodes 990 --zones 11 --objects 9000 --trials 10
"${crush[@]}" --advise
