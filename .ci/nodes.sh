#!/usr/bin/env bash
# Checks the Go client, runs the conformance suite on every node that ships, and runs the manual's sessions.
# Needs Go, buf, Python 3, curl, openssl and rsync. Run from the repository root.
# usage: .ci/nodes.sh [build|test]     both steps if none is named
set -euo pipefail

programs=${COPYSET_CI_CACHE:-/var/cache/copyset-ci}/go
export GOGC=400

# All that needs no daemon. The tests are compiled too, so that running them takes little time.
build() {
  cd clients/go
  GOBIN=$programs go install honnef.co/go/tools/cmd/staticcheck@v0.8.2
  go generate
  git diff --exit-code -- copysetv1
  for module in . ../../tests/tools/etcd; do
    gofmt -d "$module" | (! grep .)
    go vet -C "$module" ./...
    (cd "$module" && "$programs/staticcheck" ./...)
  done
  go build -race -o "$programs/filenode" ./examples/filenode
  go test -race -c -o "$programs/client.test"
  cd ../..
}

conforms() {
  CONFORMANCE_NODE=$1 cargo test --locked --test e2e -- --ignored conformance::
}

# The commands are for the shell that the suite starts, which expands their variables.
# shellcheck disable=SC2016
run_tests() {
  cargo build --locked --bin copyset --example storage_node
  BUILT=$(realpath "${CARGO_TARGET_DIR:-target}/debug")
  # A version manager's wrapper around Python would take longer than each call of the storage program does.
  PATH=$(dirname "$(python3 -c 'import sys; print(sys.executable)')"):$PATH
  export BUILT GO_NODE=$programs/filenode GORACE=halt_on_error=1
  COPYSET_BINARY=$BUILT/copyset "$programs/client.test"
  conforms 'exec "$GO_NODE"'
  conforms 'exec "$BUILT/examples/storage_node" --id "$COPYSET_ID" --dir "$COPYSET_DIR" --listen 127.0.0.1:0'
  conforms 'exec "$BUILT/copyset" agent --exec tests/tools/http_storage.py'
  cargo test --locked --test e2e -- --ignored --test-threads 1 agent:: manual::
}

case ${1:-both} in
  build) build ;;
  test) run_tests ;;
  both)
    build
    run_tests
    ;;
  *)
    echo "usage: $0 [build|test]" >&2
    exit 2
    ;;
esac
