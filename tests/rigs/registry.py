"""A small server that follows the documented API of Confluent's Schema Registry.

It knows the calls that confluent-kafka's serializers and deserializers make.
"""

import json
import re
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

CREDENTIALS = "ann:hunter2"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._reply(*self._answer(None))

    def do_POST(self):
        self._reply(*self._answer(json.loads(self.rfile.read(int(self.headers["Content-Length"])))))

    def _answer(self, posted):
        schemas, address = self.server.schemas, urlsplit(self.path)
        if self.server.failure:
            return self.server.failure, {"error_code": self.server.failure, "message": "Failing"}
        if self.headers["Authorization"] != f"Basic {b64encode(CREDENTIALS.encode()).decode()}":
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if by_id := re.fullmatch(r"/schemas/ids/(\d+)", address.path):
            found = [each for each in schemas if each["id"] == int(by_id[1])]
        elif by_subject := re.fullmatch(r"/subjects/([^/]+)(?:/versions)?/?(\d*)", address.path):
            subject = unquote(by_subject[1])
            found = [each for each in schemas if each["subject"] == subject]
            if posted:
                version, found = (
                    len(found) + 1,
                    [s for s in found if s["schema"] == posted["schema"]],
                )
                if not found:
                    found = [
                        posted | {"id": len(schemas) + 1, "subject": subject, "version": version}
                    ]
                    schemas += found
            else:
                found = [each for each in found if each["version"] == int(by_subject[2])]
        else:
            return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not found:
            return 404, {"error_code": 40403, "message": "Schema not found"}
        answer = {key: value for key, value in found[0].items() if value != "AVRO"}  # the default
        if (
            not posted
            and answer.get("schemaType") == "PROTOBUF"
            and "serialized" not in address.query
        ):
            answer["schema"] = 'syntax = "proto3";'  # stands for the text of the .proto file
        return 200, answer

    def _reply(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def running_registry():
    """Its `url` has the credentials. While its `failure` is a status, it answers with that."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.schemas, server.failure = [], None
        server.url = f"http://{CREDENTIALS}@127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield server
        finally:
            server.shutdown()
