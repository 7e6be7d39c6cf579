"""What logins need besides the broker, on loopback: an OAuth token server, and a Kerberos KDC."""

import base64
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from threading import Thread
from urllib.parse import parse_qsl

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from sketchd.broker.ports import free_ports
from tests.jobs import PASSWORD, eventually


def encode(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Issuer:
    """Signs JWTs. The broker checks them against the key in `keys_file`."""

    def __init__(self, folder):
        self._key, self.keys_file = rsa.generate_private_key(65537, 2048), folder / "jwks.json"
        modulus = self._key.public_key().public_numbers().n.to_bytes(256)
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "e": "AQAB", "n": encode(modulus)}
        self.keys_file.write_text(json.dumps({"keys": [key]}))

    def token(self, life=600, **claims):
        now = round(time.time())
        standard = {"iss": "tests", "sub": "admin", "aud": "kafka", "iat": now, "exp": now + life}
        signed = f"{encode({'alg': 'RS256', 'kid': '1'})}.{encode(standard | claims)}"
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{encode(signature)}"


class TokenServer(ThreadingTCPServer):
    """Grants client credentials (RFC 6749, 4.4). Set `answer` to a code and a body to override."""

    daemon_threads = True

    def __init__(self, issuer):
        super().__init__(("127.0.0.1", 0), _Grant)
        self.issuer, self.life, self.answer, self.issued, self.forms = issuer, 600, None, [], []
        self.url = f"http://127.0.0.1:{self.server_address[1]}/token"
        Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Grant(BaseHTTPRequestHandler):
    def do_POST(self):
        server, form = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        server.forms.append(dict(parse_qsl(form.decode())))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        code, body = server.answer or (401, {"error": "invalid_client"})
        if login == f"sketchd:{PASSWORD}" and not server.answer:
            server.issued.append(server.issuer.token(server.life))
            code, body = 200, {"access_token": server.issued[-1], "expires_in": server.life}
        self.send_response(code)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


class Realm:
    """MIT Kerberos, with keytabs for `kafka/localhost` and `admin`."""

    is_installed = all(map(shutil.which, ["kdb5_util", "kadmin.local", "krb5kdc"]))

    def __init__(self, folder):
        self.folder, self.config = folder, folder / "krb5.conf"
        address = f"127.0.0.1:{free_ports(1)[0]}"
        self.config.write_text(f"""
[libdefaults]
default_realm = TEST
dns_lookup_kdc = false
dns_lookup_realm = false
dns_canonicalize_hostname = false
qualify_shortname = ""
[realms]
TEST = {{
  kdc = {address}
  kdc_listen = {address}
  kdc_tcp_listen = {address}
  database_name = {folder}/database
  key_stash_file = {folder}/stash
}}
[logging]
kdc = FILE:{folder}/kdc.log
""")
        self.environment = {"KRB5_CONFIG": str(self.config), "KRB5_KDC_PROFILE": str(self.config)}
        self._run("kdb5_util", "create", "-s", "-P", PASSWORD)
        for principal, keytab in {"kafka/localhost": "broker", "admin": "client"}.items():
            self._run("kadmin.local", "-p", "root", "addprinc", "-randkey", principal)
            self._run("kadmin.local", "-p", "root", "ktadd", "-k", folder / keytab, principal)

    @contextmanager
    def running(self):
        with subprocess.Popen(["krb5kdc", "-n"], env=os.environ | self.environment) as kdc:
            try:
                log = self.folder / "kdc.log"
                eventually(lambda: log.exists() and "commencing operation" in log.read_text())
                yield
            finally:
                kdc.kill()

    def _run(self, *command):
        subprocess.run(command, env=os.environ | self.environment, check=True, capture_output=True)
