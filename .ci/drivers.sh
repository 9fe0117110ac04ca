#!/usr/bin/env bash
# Tests the readers, `advise` and the drivers against a real Ceph cluster and real Kafka brokers.
# usage: .ci/drivers.sh [install|ceph|kafka]     from the repository's root; all three if none is named
set -euo pipefail

kafka_version=4.4.0
jars=${COPYSET_CI_CACHE:-/var/cache/copyset-ci}/kafka/$kafka_version

# Needs root.
install_tools() {
  local packages=(ceph-common ceph-mgr ceph-mon ceph-osd kcat openssl)
  command -v mvn >/dev/null || packages+=(maven)
  if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    apt-get -o DPkg::Lock::Timeout=600 update -qq
    DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y -qq --no-install-recommends "${packages[@]}"
  fi
  mvn --quiet --batch-mode --file tests/tools/kafka-jars.xml dependency:copy-dependencies \
    -Dkafka.version=$kafka_version -DoutputDirectory="$jars"
}

# One at a time, since they share a cluster. Each prints its copysets and its chance of loss, before and after.
run_tests() {
  local store=$1
  shift
  cargo test --locked --test e2e --no-run
  "$@" cargo test --locked --test e2e -- --ignored --test-threads 1 --nocapture "drivers::$store::"
}

steps=("$@")
(($#)) || steps=(install ceph kafka)
for step in "${steps[@]}"; do
  case $step in
    install) install_tools ;;
    ceph) run_tests ceph tests/tools/with-ceph ;;
    kafka) run_tests kafka tests/tools/with-kafka "$jars" ;;
    *)
      echo "usage: $0 [install|ceph|kafka]" >&2
      exit 2
      ;;
  esac
done
