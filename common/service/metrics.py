"""Collects and serves a daemon's Prometheus metrics. docs/operation.md lists them."""

import socket
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from http.server import ThreadingHTTPServer
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Gauge, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from keymend.common.block.report import Report
from keymend.common.errors import Reason, SetupError
from keymend.common.service.settings import split_address

# These fields of a block's report are added up.
_SUMS = "input_bits", "key_bits", "leaked_bits", "secret_bits", "refill_bits"
# These fields of the report each get a histogram, whose buckets have these upper bounds.
_HISTOGRAMS: dict[str, tuple[float, ...]] = {
    "qber": (0.0025, 0.005, 0.01, 0.02, 0.03, 0.04, 0.06, 0.08, 0.11, 0.15),
    "net_efficiency": (1.025, 1.05, 1.075, 1.1, 1.15, 1.2, 1.3, 1.5, 2),
    "snr": (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2),
    "beta": (0.5, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98),
    "round_trips": (2, 3, 4, 5, 7, 10, 30, 100, 300, 1000),
    "seconds": (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
}


class _WatchedCounter(Collector):
    """Exports a counter whose value is kept elsewhere, and is read at each scrape."""

    def __init__(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        self._name, self._meaning, self._read = name, meaning, read

    def collect(self) -> Iterator[CounterMetricFamily]:
        yield CounterMetricFamily(self._name, self._meaning, self._read())


class _Reports(Collector):
    """Keeps the sums and histograms of the reports of reconciled blocks.

    prometheus_client's own metrics take a lock for every number. This takes one for a whole report.
    """

    def __init__(self) -> None:
        self._created = time.time()
        self._lock = threading.Lock()
        self._sums = dict.fromkeys((*_SUMS, *_HISTOGRAMS), 0.0)
        self._counts = {name: [0] * (len(bounds) + 1) for name, bounds in _HISTOGRAMS.items()}

    def add(self, report: Report) -> None:
        values = vars(report)
        with self._lock:
            for name in self._sums:
                self._sums[name] += values.get(name) or 0
            for name, bounds in _HISTOGRAMS.items():
                if values[name] is not None:
                    self._counts[name][bisect_left(bounds, values[name])] += 1

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            sums, counts = (
                self._sums.copy(),
                {name: [*accumulate(each)] for name, each in self._counts.items()},
            )
        for name in _SUMS:
            meaning = f"Sum of {name} over reconciled blocks"
            yield CounterMetricFamily(f"keymend_{name}", meaning, sums[name], created=self._created)
        for name, bounds in _HISTOGRAMS.items():
            buckets = list(zip([*(str(float(bound)) for bound in bounds), "+Inf"], counts[name], strict=True))
            family = HistogramMetricFamily(
                f"keymend_block_{name}", f"{name} of reconciled blocks", buckets, sums[name]
            )
            family.add_sample(f"{family.name}_created", {}, self._created)
            yield family


class _Page(MetricsHandler):
    """Answers a scrape, and drops a client that stalls for `timeout` seconds."""

    timeout = 10


class Metrics:
    """Holds one daemon's metrics. The methods that add a metric put `keymend_` before its name."""

    def __init__(self) -> None:
        self.reconciled = self.failed = 0
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._blocks = Counter(
            "keymend_blocks", "Attempts, by how they ended", ["outcome"], registry=registry
        )
        for outcome in "reconciled", *Reason:
            # This creates each series at 0, since one that first appears at 1 hides its first rise.
            self._blocks.labels(outcome)
        self._reconciled_blocks = self._blocks.labels("reconciled")
        self._reports = _Reports()
        registry.register(self._reports)

    def watch(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        """Adds a gauge that calls `read` at each scrape. `meaning` is its help text."""
        Gauge(f"keymend_{name}", meaning, registry=self._registry).set_function(read)

    def watch_total(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        """Adds a counter that calls `read` at each scrape. Its name gets the suffix `_total`."""
        self._registry.register(_WatchedCounter(f"keymend_{name}_total", meaning, read))

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        """Adds a counter with these labels, and returns it for the caller to increase."""
        return Counter(f"keymend_{name}", meaning, labels, registry=self._registry)

    def count_success(self, report: Report) -> None:
        self.reconciled += 1
        self._reconciled_blocks.inc()
        self._reports.add(report)

    def count_failure(self, reason: Reason) -> None:
        self.failed += 1
        self._blocks.labels(reason).inc()

    def serve(self, address: str) -> None:
        """Starts serving the metrics over HTTP on a thread, or raises SetupError if it cannot listen."""
        host, port = split_address(address)

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        try:
            server = Server((host, port), _Page.factory(self._registry))
        except OSError as error:
            raise SetupError(
                f"cannot listen on {address}: {error.strerror}; free the port or change metrics_listen"
            ) from None
        threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
