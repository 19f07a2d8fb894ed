import kernel
import numpy as np
import pytest
from msgspec.structs import replace
from networks import paper_network

import cobeam
from protocol.backhaul.ledger import CONNECTION_BYTES, wire_bytes
from protocol.messages import Join, encode
from protocol.outbox import ADDRESS, usual_size


@pytest.fixture(scope="module")
def traffic():
    return cobeam.run(paper_network(3, 4), algorithm="pricing", in_process=True).traffic


def test_a_frame_pays_for_its_box_its_packets_and_their_acks():
    assert wire_bytes(20) == 20 + 33 + 2 + 52 + 52
    assert wire_bytes(20, answered=True) == 20 + 33 + 2 + 52
    assert wire_bytes(3000) == 3000 + 33 + 9 + 3 * 52 + 2 * 52


def test_every_breakdown_adds_up_to_the_wire_bytes(traffic):
    by_node, links = traffic.by_node, traffic.links
    assert sum(row["wire_bytes"] for row in traffic.by_round) == traffic.wire_bytes
    assert sum(by_node["wire_bytes"]) == 2 * traffic.wire_bytes  # each byte has two ends
    assert traffic.site_bytes == np.mean(by_node["wire_bytes"][:3])
    handshakes = (3 * 2 + 3) * CONNECTION_BYTES
    assert handshakes < traffic.wire_bytes - sum(links["wire_bytes"]) < handshakes + 3 * 1500
    assert traffic.wire_bytes - sum(links["wire_bytes"]) < sum(by_node["setup_bytes"]) / 2


def test_real_processes_count_the_same_wire_bytes(traffic):
    real = cobeam.run(paper_network(3, 4), algorithm="pricing", trace=True).traffic
    assert (real.wire_bytes, real.by_node) == (traffic.wire_bytes, traffic.by_node)


@pytest.mark.system
@pytest.mark.parametrize("algorithm", ["pricing", "hub", "central-pricing"])
def test_wire_bytes_are_within_a_fifth_of_the_kernels_count(algorithm):
    scenario = cobeam.generate(stations=4, antennas=8)
    result, seen = kernel.counted_run(scenario, f"--algorithm={algorithm}")
    assert result.traffic.wire_bytes == pytest.approx(seen, rel=0.2)
    in_memory = cobeam.run(scenario, algorithm=algorithm, in_process=True)
    assert in_memory.traffic.wire_bytes == result.traffic.wire_bytes


def test_a_join_in_memory_counts_as_the_deployed_one_does():
    bare = Join(1, 0, b"job", ADDRESS, "none", [True])
    deployed = replace(bare, code=b"1234")
    sizes = {usual_size(join, len(encode(join))) for join in (bare, deployed)}
    assert sizes == {len(encode(deployed))}
