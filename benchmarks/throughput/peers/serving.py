"""How a peer is driven. Reading.java does the same for those in Java.

Each line of JSON on stdin orders one reading of a topic from its beginning. The answer is another:
the count, the position in each partition, a trace of progress, and the sketch.
"""

import json
import sys
import time


class Reading:
    def __init__(self, order):
        self.address, self.topic, self.format = order["address"], order["topic"], order["format"]
        self.partitions, self.seeds = range(order["partitions"]), order["seeds"]
        self.total, self._seconds = order["total"], order["seconds"]
        self.count, self.trace = 0, []

    def advance(self, count):
        if count:
            self.count += count
            self.trace.append((time.time(), time.process_time(), self.count))

    @property
    def is_late(self):
        elapsed = self.trace[-1][0] - self.trace[0][0] if self.trace else -1
        # A steady rate takes several samples, however slow the reader.
        return elapsed >= self._seconds and (len(self.trace) >= 12 or not self._seconds)

    @property
    def is_over(self):
        return self.is_late or self.count >= self.total


def serve(read):
    for order in sys.stdin:
        reading = Reading(json.loads(order))
        found = read(reading)
        print(json.dumps({"count": reading.count, "trace": reading.trace, **found}), flush=True)
