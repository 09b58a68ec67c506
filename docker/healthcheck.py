"""Exits 0 once the service in this container is ready."""

import http.client
import os
import sys

connection = http.client.HTTPConnection("127.0.0.1", int(os.environ.get("FRESSDET_PORT") or 8000), timeout=4)
connection.request("GET", "/readyz")
sys.exit(connection.getresponse().status != 200)
