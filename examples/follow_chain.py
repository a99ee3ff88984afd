"""Follows the chain of a local node through reorgs and restarts: follow_chain.py DIR"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import grpc
from pulsar.v1 import node_pb2, node_pb2_grpc


def events(node_dir: Path, last_seen: str) -> Iterator[node_pb2.ChainEvent]:
    """Everything after the block `last_seen`, or from genesis if that is empty."""
    address = (node_dir / "endpoint").read_text().strip()
    token = (node_dir / "read-only.cookie").read_text().strip()
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        request = node_pb2.WatchChainRequest(last_seen=last_seen)
        metadata = (("authorization", f"Bearer {token}"),)
        yield from node_pb2_grpc.NodeStub(channel).WatchChain(request, metadata=metadata)


def follow(node_dir: Path) -> None:
    # A real client saves this together with whatever it makes of each event.
    last_seen = ""
    while True:
        try:
            for event in events(node_dir, last_seen):
                if event.HasField("connected"):
                    header, count = event.connected.header, len(event.connected.txids)
                    print("connected", header.height, header.id, count, "txs", flush=True)
                    last_seen = header.id
                elif event.HasField("disconnected"):
                    header = event.disconnected
                    print("disconnected", header.height, header.id, flush=True)
                    last_seen = header.parent
        except (grpc.RpcError, FileNotFoundError) as error:
            print(f"waiting for the node: {error}", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    follow(Path(sys.argv[1]) / "node")
