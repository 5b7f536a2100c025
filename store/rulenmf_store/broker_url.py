"""A Redis URL as people write it, turned into one that Celery reads in the same way.

Left to itself, Celery takes any certificate from a `rediss://` server, and ignores `?db=` and `?password=`.
"""

import os
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from rulenmf_store.errors import SetupError

_SOCKET_SCHEMES = ("unix", "redis+socket")
_CERTIFICATE_CHECKS = ("required", "optional", "none")
_TLS_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")


def celery_url(url: str) -> str:
    """Translate a Redis URL, or several joined by `;`, for Celery. Errors never quote the password."""
    try:
        return ";".join(map(_translate, url.split(";")))
    except ValueError:
        raise SetupError(
            "RULENMF_BROKER_URL must look like redis://:password@host:6379/0, rediss://… (with TLS) or "
            "unix:///path/to/socket?db=0. In a password, write a special character as %40, %2F and so on."
        ) from None


def _translate(url: str) -> str:
    """Raises ValueError for what is no Redis URL at all."""
    parts = urlsplit(url)
    if parts.scheme not in ("redis", "rediss", *_SOCKET_SCHEMES) or "://" not in url or parts.port == 0:
        raise ValueError(url)
    options = dict(parse_qsl(parts.query))
    user = parts.username or quote(options.pop("username", ""), safe="")
    password = parts.password or quote(options.pop("password", ""), safe="")
    login = f"{user}:{password}@" if user or password else ""
    if parts.scheme in _SOCKET_SCHEMES:
        options["virtual_host"] = _database_number(options)
        return f"redis+socket://{login}{parts.path}?{urlencode(options)}"
    number = _database_number(options, parts.path.strip("/"))
    if parts.scheme == "rediss" or any(name.startswith("ssl_") for name in options):  # either turns TLS on
        options = _tls_options(options)
    return f"{parts.scheme}://{login}{parts.netloc.rpartition('@')[2]}/{number}?{urlencode(options)}"


def _database_number(options: dict[str, str], path: str = "") -> str:
    """Remove the database number from `options`, under redis-py's name or Celery's, and return it."""
    named = {path, options.pop("db", ""), options.pop("virtual_host", "").strip("/")} - {""}
    if len(named) > 1 or not all(each.isascii() and each.isdigit() for each in named):
        raise SetupError("RULENMF_BROKER_URL must name one Redis database, by its number, such as 0.")
    return named.pop() if named else "0"


def _tls_options(options: dict[str, str]) -> dict[str, str]:
    check = options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    if check not in _CERTIFICATE_CHECKS:
        raise SetupError("In RULENMF_BROKER_URL, ssl_cert_reqs must be `required` or `none`.")
    for name in _TLS_FILES:
        if name in options and not os.access(options[name], os.R_OK):
            raise SetupError(f"Cannot read {options[name]}, which RULENMF_BROKER_URL gives as {name}.")
    return {"ssl_check_hostname": str(check != "none"), **options, "ssl_cert_reqs": check}
