#!/usr/bin/env bash
# Tests today's daemon with the last release: its storage nodes, its stores and its daemons.
# Needs etcd and the repository's history. Run from the repository root.
# usage: .ci/released.sh [MODULE]     nodes, stores or rolling_upgrade; all if none is named
set -euo pipefail

release=27f81b8
programs=${COPYSET_CI_CACHE:-/var/cache/copyset-ci}/released-$release

build_release() {
  if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "commit $release is not in this clone; fetch it with: git fetch --unshallow" >&2
    exit 1
  fi
  mkdir -p "$(dirname "$programs")"
  scratch=$(mktemp -d "$programs.XXXXXX")
  trap 'rm -rf "$scratch"' EXIT
  mkdir "$scratch/source" "$scratch/programs"
  git archive "$release" | tar -x -C "$scratch/source"

  sed -i '/^\[profile\.dev/,/^$/d' "$scratch/source/Cargo.toml"
  sed -n '/^\[profile\.dev/,/^$/p' Cargo.toml >>"$scratch/source/Cargo.toml"

  # The build directory and the profile are today's, so the dependencies are compiled once. The target directory,
  # where the programs land, is apart. One setting differs, or both versions' intermediate files would share names.
  local shared
  shared=$(cargo metadata --locked --no-deps --format-version 1 | sed 's/.*"build_directory":"\([^"]*\)".*/\1/')
  CARGO_BUILD_BUILD_DIR=$shared cargo build --locked --manifest-path "$scratch/source/Cargo.toml" \
    --target-dir "$scratch/target" --config profile.dev.package.copyset.codegen-units=15 \
    --bin copyset --example storage_node
  cp "$scratch/target/debug/copyset" "$scratch/target/debug/examples/storage_node" "$scratch/programs"
  mv -T "$scratch/programs" "$programs"
}

[[ -d $programs ]] || build_release
export RELEASED_COPYSET=$programs/copyset RELEASED_STORAGE_NODE=$programs/storage_node
# One at a time: each starts up to thirteen servers, and their leases and heartbeats must not starve each other.
cargo test --locked --test e2e -- --ignored --test-threads 1 "released::${1:-}"
