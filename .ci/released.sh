#!/usr/bin/env bash
# Tests today's daemon with the last release: its agents, its stores and its daemons. The stores of the release before
# it, which wrote format 1, are tested too. Needs etcd and the repository's history. Run from the repository root.
# usage: .ci/released.sh [MODULE]     nodes, agents, stores or rolling_upgrade; all if none is named
set -euo pipefail

format_1_release=27f81b8
last_release=75a484f
cache=${COPYSET_CI_CACHE:-/var/cache/copyset-ci}
scratch=
trap 'rm -rf "$scratch"' EXIT

# Builds the programs of a commit, unless they are in the cache.
build_release() {
  local release=$1 programs=$cache/released-$1
  if [[ -d $programs ]]; then
    return
  fi
  if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "commit $release is not in this clone; fetch it with: git fetch --unshallow" >&2
    exit 1
  fi
  mkdir -p "$cache"
  scratch=$(mktemp -d "$programs.XXXXXX")
  mkdir "$scratch/source" "$scratch/programs"
  # The files get the present time. With that of their commit, cargo would take another release's build for this one's.
  git archive "$release" | tar -x --touch -C "$scratch/source"

  sed -i '/^\[profile\.dev/,/^$/d' "$scratch/source/Cargo.toml"
  sed -n '/^\[profile\.dev/,/^$/p' Cargo.toml >>"$scratch/source/Cargo.toml"

  # The build directory and the profile are today's, so the dependencies are compiled once. The target directory,
  # where the programs land, is apart. One setting differs, or their intermediate files would have the names of today's.
  local shared
  shared=$(cargo metadata --locked --no-deps --format-version 1 | sed 's/.*"build_directory":"\([^"]*\)".*/\1/')
  CARGO_BUILD_BUILD_DIR=$shared cargo build --locked --manifest-path "$scratch/source/Cargo.toml" \
    --target-dir "$scratch/target" --config profile.dev.package.copyset.codegen-units=15 \
    --bin copyset --example storage_node
  cp "$scratch/target/debug/copyset" "$scratch/target/debug/examples/storage_node" "$scratch/programs"
  mv -T "$scratch/programs" "$programs"
  rm -rf "$scratch"
}

build_release "$last_release"
build_release "$format_1_release"
export RELEASED_COPYSET=$cache/released-$last_release/copyset FORMAT_1_COPYSET=$cache/released-$format_1_release/copyset
export RELEASED_STORAGE_NODE=$cache/released-$last_release/storage_node
# One at a time: each starts up to thirteen servers, and their leases and heartbeats must not starve each other.
cargo test --locked --test e2e -- --ignored --test-threads 1 "released::${1:-}"
