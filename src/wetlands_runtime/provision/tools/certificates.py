"""Letting uv and rattler trust what pip and conda trust, as behind a proxy that signs for every host."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

_VARIABLES = ("SSL_CERT_FILE", "CONDA_SSL_VERIFY", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "PIP_CERT")


def with_certificates(environ: Mapping[str, str], folder: Path) -> dict[str, str]:
    """`environ` with every bundle that it names in SSL_CERT_FILE, the one variable that both tools read."""
    files = list(dict.fromkeys(environ[name] for name in _VARIABLES if os.path.isfile(environ.get(name, ""))))
    if not files:
        return dict(environ)
    bundle = folder / "certificates.pem"
    bundle.write_bytes(b"\n".join(Path(file).read_bytes() for file in files))
    return {**environ, "SSL_CERT_FILE": str(bundle)}
