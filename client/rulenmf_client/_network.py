"""The way to the service: through which proxy, and trusting which certificates.

httpx would read these from the environment itself, but it fails on settings that do not even concern our one
address, such as an IPv6 network in NO_PROXY.
"""

import os
import re
import ssl
from contextlib import suppress
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import TypeAlias
from urllib.request import getproxies

import httpx

from rulenmf_client.errors import InputError

Verify: TypeAlias = bool | str | os.PathLike[str] | ssl.SSLContext

_THIS_MACHINE = ("127.0.0.1", "localhost", "::1")  # which no proxy can reach
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def parse_url(url: str) -> httpx.URL:
    """The service's address, which may have a path. Raises `InputError` if it is malformed."""
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url)
        if address.userinfo:
            message = "Remove the user name and password from the URL. Use an API key instead."
            raise InputError(message, field="url")
        if address.scheme in ("http", "https") and _has_host(address) and not address.query:
            return address.copy_with(fragment=None)
    raise InputError(f"The service's URL must be like https://host:port/path, not {url!r}.", field="url")


def proxy_for(address: httpx.URL) -> httpx.Proxy | None:
    """The proxy that HTTP_PROXY, HTTPS_PROXY or ALL_PROXY names, unless NO_PROXY exempts this address."""
    settings = getproxies()
    kind = address.scheme if settings.get(address.scheme) else "all"
    exempt = any(_matches(entry, address) for entry in settings.get("no", "").replace(",", " ").split())
    if exempt or address.host in _THIS_MACHINE or not (url := settings.get(kind, "").strip()):
        return None
    # GNOME writes socks:// for SOCKS 5.
    url = re.sub("(?i)^socks://", "socks5://", url if "://" in url else f"http://{url}")
    with suppress(ValueError, httpx.InvalidURL):
        if _has_host((proxy := httpx.Proxy(url)).url):
            return proxy
    raise InputError(  # without the value, which may hold a password
        f"{kind.upper()}_PROXY must be like http://host:port, https://host:port or socks5://host:port. "
        f"Correct it, or add {address.host} to NO_PROXY.",
        code="invalid_proxy",
    )


def trusted_certificates(address: httpx.URL, verify: Verify | None) -> ssl.SSLContext | bool:
    """httpx's `verify`: from the argument, RULENMF_VERIFY, SSL_CERT_FILE or SSL_CERT_DIR."""
    if address.scheme == "http":
        return False  # there is no certificate, so none is loaded
    source = "`verify`"
    if verify is None:
        source, verify = "RULENMF_VERIFY", os.environ.get("RULENMF_VERIFY") or True
    if isinstance(verify, str):
        verify = _SWITCHES.get(verify.lower(), verify)
    if verify is False or isinstance(verify, ssl.SSLContext):
        return verify
    if verify is True:
        source = "SSL_CERT_FILE" if os.environ.get("SSL_CERT_FILE") else "SSL_CERT_DIR"
        if not (verify := os.environ.get(source, "")):
            return True
    try:
        # As in OpenSSL, SSL_CERT_DIR may list several folders, which need not all exist.
        if source == "SSL_CERT_DIR" or Path(verify).is_dir():
            return ssl.create_default_context(capath=verify)
        return ssl.create_default_context(cafile=Path(verify))
    except OSError as error:
        cause = "it holds no certificate in PEM format" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"Cannot use {os.fspath(verify)!r}, the certificate file that {source} names: {cause}. "
            f"Correct {source}, or leave it unset.",
            field="verify",
            code="invalid_certificate_file",
        ) from None


def _has_host(url: httpx.URL) -> bool:
    return bool(url.host) and (url.port or 0) < 2**16


def _matches(entry: str, address: httpx.URL) -> bool:
    """An entry of NO_PROXY is `*`, a domain, an address or a network, perhaps with a scheme and a port."""
    scheme, _, host = entry.lower().rstrip("/").rpartition("://")
    port = address.port or (443 if address.scheme == "https" else 80)
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]+)", host):
        host = with_port[1] if int(with_port[2]) == port else ""
    if not host or scheme not in ("", "all", address.scheme):
        return False
    with suppress(ValueError):
        network = ip_network(re.sub(r"[\[\]]", "", host), strict=False)
        with suppress(ValueError):
            return ip_address(address.host) in network
        return False
    return host == "*" or f".{address.host}".rstrip(".").endswith(f".{host.lstrip('*').strip('.')}")
