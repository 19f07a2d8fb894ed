"""A monitor's two kinds of reader: Prometheus's parser, and Chromium."""

import http.client
import itertools
import json
import os
import shutil
import subprocess
import time

import pytest
from deployments import PATIENCE_S, free_ports
from prometheus_client.parser import text_string_to_metric_families

NAME = '</title><script>document.title = "changed"</script><img src="x">\\\n' + "W" * 80


def free_address():
    return f"127.0.0.1:{free_ports(1)}"


def fetch(address, path, method="GET"):
    """The status and the text."""
    connection = http.client.HTTPConnection(address, timeout=PATIENCE_S)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


class Metrics:
    def __init__(self, text):
        self.families = list(text_string_to_metric_families(text))
        self.samples = [sample for family in self.families for sample in family.samples]

    def all(self, name, **labels):
        """The values of the series that have these labels."""
        return [
            sample.value
            for sample in self.samples
            if sample.name == f"cobeam_{name}" and labels.items() <= sample.labels.items()
        ]

    def one(self, name, **labels):
        (value,) = self.all(name, **labels)
        return value


def scrape(address):
    return Metrics(fetch(address, "/metrics")[1])


class Browser:
    """One tab, driven through the DevTools protocol on a pair of pipes."""

    def __init__(self, profile):
        program = shutil.which("chromium") or pytest.skip("chromium is not installed")
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe"]
        flags += ["--disable-background-networking", f"--user-data-dir={profile}"]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        redirected = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        command = ["sh", "-c", redirected, "sh", program, *flags, "about:blank"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._ids, self._unread, self._session = itertools.count(1), b"", {}
        self.events = []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        number = next(self._ids)
        request = {"id": number, "method": method, "params": params, **self._session}
        os.write(self._process.stdin.fileno(), json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                more = self._process.stdout.read1()
                assert more, "the browser has gone"
                self._unread += more
            text, _, self._unread = self._unread.partition(b"\0")
            message = json.loads(text)
            if message.get("id") == number:
                return message["result"]
            self.events.append(message)

    def open(self, address, width=1200):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Page.navigate", url=f"http://{address}/")
        self.until("document.readyState == 'complete' && !!document.querySelector('h1')")

    def value(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return answer["result"].get("value")

    def until(self, script):
        give_up_at = time.monotonic() + PATIENCE_S
        while not self.value(script):
            assert time.monotonic() < give_up_at, self.value("document.body.innerText")
            time.sleep(0.1)

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def close(self):
        self._session = {}
        self.call("Browser.close")
        self._process.communicate(timeout=PATIENCE_S)
