import socket

from keymend.lab.local_pair import free_ports


def test_a_port_is_dealt_once_and_can_still_be_served():
    ports = [port for _ in range(100) for port in free_ports(5)]
    assert len({*ports}) == len(ports)
    with socket.create_server(("127.0.0.1", ports[0])) as server:
        assert server.getsockname()[1] == ports[0]
