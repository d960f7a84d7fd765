"""The addresses at which a phone finds the map, as text and as QR codes."""

import io
import ipaddress
import socket
from typing import TextIO

import ifaddr
import segno

MOST_CODES = 3


# Interfaces that a phone is seldom on: tunnels, modems and containers.
REMOTE = ("tun", "utun", "tap", "wg", "ppp", "wwan", "docker", "br-", "veth", "virbr", "tailscale", "zt")


def local_addresses() -> list[str]:
    """The likeliest first. The default route will not do, since it leads into a VPN or a modem."""
    found = []
    for adapter in ifaddr.get_adapters():
        for address in (ipaddress.ip_address(ip.ip) for ip in adapter.ips if isinstance(ip.ip, str)):
            if not address.is_loopback:
                unlikely = (
                    adapter.nice_name.lower().startswith(REMOTE),
                    address.is_link_local,
                    not address.is_private,
                )
                found.append((unlikely, str(address)))
    return [address for _, address in sorted(found)] or [socket.gethostname()]


def qr_text(url: str, encoding: str) -> str:
    """In block characters where the console has them, and else in colours, which take more room."""
    text = io.StringIO()
    blocks = "▀▄█".encode(encoding, "ignore").decode(encoding) == "▀▄█"
    segno.make(url, error="L", micro=False).terminal(text, border=2, compact=blocks)
    return text.getvalue()


def tell_addresses(port: int, token: str, out: TextIO) -> None:
    for count, address in enumerate(local_addresses()):
        url = f"http://{address}:{port}/{token}/"
        print(f"for a phone on this network: {url}", file=out)
        if count < MOST_CODES:
            out.write(qr_text(url, out.encoding or "ascii"))
    out.flush()
