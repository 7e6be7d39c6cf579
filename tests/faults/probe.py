"""A plugin whose answers are exact, with places where a test can make it misbehave."""

import numpy as np

from sketchd import Answer, Guarantee, LinearSketch, MultiPass, Params


class ProbeParams(Params):
    size: int = 16


class Probe(LinearSketch[ProbeParams]):
    plugin, method, params_type = "probe", "one_pass", ProbeParams
    parts = ("sums", "total")

    def setup(self):
        self.sums, self.total = np.zeros(self.params.size), np.zeros(1)

    def update(self, batch):
        np.add.at(self.sums, batch.rows.ids % len(self.sums), batch.values)
        self.half_updated()
        self.total += batch.values.sum()

    def half_updated(self):
        pass

    def estimate(self):
        return Answer({"total": self.total[0]})

    def guarantee(self):
        return Guarantee("the sum of all values", 0, 0, "exact")


class TwoPassProbe(MultiPass[ProbeParams], Probe):
    method, passes = "two_pass", 2

    def half_updated(self):
        pass

    def replaying(self):
        pass

    def replay(self):
        sums = []

        def read(batch):
            self.replaying()
            sums.append(batch.values.sum())

        yield read
        return Answer({"total": sum(sums)})


METHODS = {method.method: method for method in (Probe, TwoPassProbe)}
