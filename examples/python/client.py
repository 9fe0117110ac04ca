"""Assigns an object, follows a node's stream, and releases the object again.

From the root of the repository:

    pip install ./clients/python
    python examples/python/client.py --server 127.0.0.1:7450 chunk-17
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import grpc
from copyset.v1 import placement_pb2 as api
from copyset.v1.placement_pb2_grpc import PlacementServiceStub
from google.rpc import error_details_pb2  # type: ignore[import-untyped]
from grpc_status import rpc_status

CALL_TIMEOUT_SECONDS = 10.0
RESUMABLE = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.RESOURCE_EXHAUSTED)
# Without pings, a stream through a dead proxy would wait for ever.
KEEPALIVE = [("grpc.keepalive_time_ms", 5000), ("grpc.keepalive_timeout_ms", 5000)]

Metadata = tuple[tuple[str, str], ...]


def connect(server: str, ca_cert: Path | None) -> grpc.Channel:
    if ca_cert is None:
        return grpc.insecure_channel(server, KEEPALIVE)
    credentials = grpc.ssl_channel_credentials(ca_cert.read_bytes())
    return grpc.secure_channel(server, credentials, KEEPALIVE)


def reason(error: grpc.RpcError) -> str:
    """The daemon's stable name for the cause. Never match on the message."""
    status = rpc_status.from_call(error) if isinstance(error, grpc.Call) else None
    info = error_details_pb2.ErrorInfo()
    if status is not None and any(detail.Unpack(info) for detail in status.details):
        return str(info.reason)
    return error.code().name


def watch(stub: PlacementServiceStub, node: str, metadata: Metadata) -> Iterator[api.WatchResponse]:
    """Yields a node's snapshot and then its changes, resuming when the stream breaks."""
    position = api.WatchRequest(node_id=node)
    while True:
        try:
            for response in stub.Watch(position, metadata=metadata):
                yield response
                # Only now has the caller dealt with it. A real node stores these values.
                if response.revision:
                    position.after_revision = response.revision
                    position.cluster_id = response.cluster_id
                    position.seen.timeline = response.timeline
                    position.seen.revision = response.revision
        except grpc.RpcError as error:
            if error.code() not in RESUMABLE:
                raise
        time.sleep(1)


def run(stub: PlacementServiceStub, pool: str, name: str, metadata: Metadata) -> None:
    assign = api.AssignCopysetRequest(pool=pool, object=name)
    assigned = stub.AssignCopyset(assign, timeout=CALL_TIMEOUT_SECONDS, metadata=metadata)
    primary = assigned.placement.nodes[0]
    print(f"{name} belongs on {', '.join(assigned.placement.nodes)}")

    held = False
    for response in watch(stub, primary, metadata):
        for placement in response.placements:
            if (placement.pool, placement.object) == (pool, name):
                held = primary in placement.nodes
                print(f"{primary} is told to {'keep' if held else 'delete'} {name}")
        if response.revision and not held:
            return
        if response.phase == api.WATCH_PHASE_SNAPSHOT_END:
            release = api.ReleaseObjectsRequest(pool=pool, objects=[name])
            stub.ReleaseObjects(release, timeout=CALL_TIMEOUT_SECONDS, metadata=metadata)
            print(f"released {name}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Assigns an object and releases it again.")
    parser.add_argument("object", help="a name that is not in use: it ends up released")
    parser.add_argument("--pool", default="default")
    parser.add_argument("--server", default="127.0.0.1:7450")
    parser.add_argument("--ca-cert", type=Path, help="use TLS, and trust this authority")
    args = parser.parse_args()

    token = os.environ.get("COPYSET_TOKEN")
    metadata: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
    with connect(args.server, args.ca_cert) as channel:
        try:
            run(PlacementServiceStub(channel), args.pool, args.object, metadata)
        except grpc.RpcError as error:
            print(f"error: {reason(error)}: {error.details()}", file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
