"""An RSVP endpoint on scapy's RSVP layer, driven over standard input and output.

Arguments: its interface, its address, and optionally a secret for HMAC-MD5 under key 1.
Each input line is one of:
    path|pathtear SESSION SENDER RATE DEPTH PERIOD
    resv TO SESSION SENDER RATE DEPTH PERIOD
    again                       (the last datagram, byte for byte)
    receive
The last prints the frame in hexadecimal, and then what scapy reads in it.
"""

import hmac
import ipaddress
import socket
import struct
import sys
from typing import Any, Optional

from scapy.contrib.rsvp import RSVP, RSVP_Object
from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6, IPv6ExtHdrHopByHop, RouterAlert
from scapy.layers.l2 import Ether
from scapy.packet import bind_layers

PROTOCOL = 46
KINDS = ["", "path", "resv", "patherr", "resverr", "pathtear", "resvtear", "resvconf"]
DIGEST = slice(28, 44)
Object = tuple[int, int, bytes]

bind_layers(IPv6, RSVP, nh=PROTOCOL)
bind_layers(IPv6ExtHdrHopByHop, RSVP, nh=PROTOCOL)


def split(text: str) -> tuple[str, int]:
    address, port = text.rsplit(":", 1)
    return address.strip("[]"), int(port)


def addressed(number: int, address: str, rest: bytes) -> Object:
    packed = ipaddress.ip_address(address).packed
    return number, 1 if len(packed) == 4 else 2, packed + rest


def ported(number: int, text: str, protocol: int = 0) -> Object:
    address, port = split(text)
    return addressed(number, address, struct.pack("!BxH", protocol, port))


def bucket(number: int, service: int, rate: str, depth: str) -> Object:
    amounts = float(rate), float(depth), float("inf"), 40, 1500
    return number, 2, struct.pack("!IBxHBxHfffII", 7, service, 6, 127, 5, *amounts)


def digest(secret: bytes, message: bytes) -> bytes:
    """RFC 2747: the checksum and the digest count as zero."""
    text = bytearray(message)
    text[2:4], text[DIGEST] = bytes(2), bytes(16)
    return hmac.digest(secret, bytes(text), "md5")


class Endpoint:
    def __init__(self, interface: str, address: str, secret: Optional[bytes]) -> None:
        self.address, self.secret, self.sequence = address, secret, 0
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        # Without it, the kernel would answer that the protocol is unreachable.
        self.listening = socket.socket(family, socket.SOCK_RAW, PROTOCOL)
        self.sending = socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self.tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        self.tap.bind((interface, 0))
        self.tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.last = b"", ""

    def send(self, kind: str, to: str, objects: list[Object]) -> None:
        def build(some: list[Object]) -> bytes:
            body = b"".join(
                bytes(RSVP_Object(Length=4 + len(data), Class=number, C_Type=c_type)) + data
                for number, c_type, data in some
            )
            return bytes(RSVP(Flags=0, Class=KINDS.index(kind), TTL=64) / body)

        if self.secret:
            self.sequence += 1
            head = struct.pack("!QQ", 1, self.sequence)
            signature = digest(self.secret, build([(4, 1, head + bytes(16))] + objects))
            objects = [(4, 1, head + signature)] + objects
        alerts = kind != "resv"
        if ":" not in to:
            options = [IPOption_Router_Alert()] * alerts
            header = IP(src=self.address, dst=to, proto=PROTOCOL, options=options)
        elif alerts:
            alert = IPv6ExtHdrHopByHop(nh=PROTOCOL, options=[RouterAlert(value=1)])
            header = IPv6(src=self.address, dst=to) / alert
        else:
            header = IPv6(src=self.address, dst=to, nh=PROTOCOL)
        self.last = bytes(header / build(objects)), to
        self.sending.sendto(self.last[0], (to, 0))

    def obey(self, verb: str, *words: str) -> None:
        if verb == "receive":
            return self.receive()
        if verb == "again":
            self.sending.sendto(self.last[0], (self.last[1], 0))
            return None
        session, sender, rate, depth, period = words[-5:]
        objects = [ported(1, session, 17), addressed(3, self.address, bytes(4))]
        objects += [(5, 1, struct.pack("!I", int(period)))] * (verb != "pathtear")
        if verb == "resv":
            objects += [addressed(15, self.address, b""), (8, 1, struct.pack("!I", 0x0A))]
            objects += [bucket(9, 5, rate, depth), ported(10, sender)]
            return self.send(verb, words[0], objects)
        objects += [ported(11, sender), bucket(12, 1, rate, depth)]
        return self.send(verb, split(session)[0], objects)

    def receive(self) -> None:
        self.tap.settimeout(20)
        for _ in range(100_000):
            frame, (_, _, direction, *_) = self.tap.recvfrom(65536)
            packet = Ether(frame)
            if direction != socket.PACKET_OUTGOING and RSVP in packet:
                return print(frame.hex(), self.describe(packet), flush=True)
        sys.exit("no RSVP came")

    def describe(self, packet: Any) -> str:
        message = packet[RSVP].original
        words = [KINDS[packet[RSVP].Class], packet.payload.src, packet.payload.dst]
        words += ["alert"] * (IPOption_Router_Alert in packet or RouterAlert in packet)
        rest = message[8:]
        while rest:
            header = RSVP_Object(rest[:4])
            data, rest = rest[4:header.Length], rest[header.Length:]
            if header.Class in (1, 10, 11):
                port = struct.unpack("!H", data[-2:])[0]
                words.append(f"{ipaddress.ip_address(data[:-4])}/{port}")
            elif header.Class in (9, 12):
                words.append("rate={:.0f}/{:.0f}".format(*struct.unpack("!ff", data[12:20])))
            elif header.Class == 6:
                words.append(f"error={data[-3]}")
            elif header.Class == 4 and digest(self.secret or b"", message) == message[DIGEST]:
                words.append("signed")
        return " ".join(words)


def main() -> None:
    secret = sys.argv[3].encode() if len(sys.argv) > 3 else None
    endpoint = Endpoint(sys.argv[1], sys.argv[2], secret)
    print("ready", flush=True)
    for line in sys.stdin:
        endpoint.obey(*line.split())


if __name__ == "__main__":
    main()
