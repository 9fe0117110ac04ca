#!/usr/bin/env bash
# The store's tests that need etcd, or root to mount small file systems. Needs Go. Run from the repository root.
# usage: .ci/store.sh [build|test] [VERSION...]     both steps if none is named; of etcd: debian, 3.6 or 3.7
set -euo pipefail

cache=${COPYSET_CI_CACHE:-/var/cache/copyset-ci}
steps=${1:-both}
versions=("${@:2}")
[[ ${#versions[@]} -gt 0 ]] || versions=(debian 3.6 3.7)
as_root=()
if [ "$(id -u)" -ne 0 ]; then
    as_root=(sudo)
fi

build() {
    if ! type etcd etcdctl mkfs.ext4 mount >/dev/null 2>&1; then
        "${as_root[@]}" apt-get update
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y etcd-server etcd-client e2fsprogs mount
    fi
    GOGC=400 go build -C tests/tools/etcd -ldflags='-s -w' -o "$cache/etcd-3.7/etcd"
    GOGC=400 go build -C tests/tools/etcd -ldflags='-s -w' -o "$cache/etcd-3.6/etcd" -modfile v3.6.mod
}

test_on() {
    local PATH=$cache/etcd-$1:$PATH
    [[ $1 == debian ]] || etcd --version | grep "etcd Version: $1"
    cargo test --lib store:: -- --ignored
    # One at a time: each starts up to six servers, and their leases must not starve each other.
    cargo test --test e2e -- --ignored --test-threads 1 failover:: backup::
}

run_tests() {
    for version in "${versions[@]}"; do
        test_on "$version"
    done
    tests=$(cargo test --color never --test e2e --no-run 2>&1 | sed -n 's/^ *Executable .*(\(.*\))$/\1/p')
    "${as_root[@]}" "$tests" --ignored durability::
}

case $steps in
    build) build ;;
    test) run_tests ;;
    both)
        build
        run_tests
        ;;
    *) echo "usage: $0 [build|test] [VERSION...]" >&2 && exit 2 ;;
esac
