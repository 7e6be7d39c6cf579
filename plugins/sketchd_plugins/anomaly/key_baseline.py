"""Scores for keyed streams, from the key that is furthest from its forecast."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sketchd import State, WindowSpan
from sketchd.toolkit import Floats, Ints
from sketchd_plugins.anomaly.baseline import NOTABLE, AnomalyBaseline, Finding
from sketchd_plugins.anomaly.followed import FollowedKeys
from sketchd_plugins.anomaly.forecaster import Forecast, z_scores
from sketchd_plugins.anomaly.params import AnomalyParams
from sketchd_plugins.anomaly.readings import Family, Reading, cause, find
from sketchd_plugins.anomaly.series import SeriesState

if TYPE_CHECKING:
    from sketchd_plugins.anomaly.sketch import Anomaly

#: The series of a key that is never seen, which a new key starts from, and that of the total.
_UNSEEN, _TOTAL = 0, 1
_Z_LIMIT = 1000.0
#: The most keys of a family that replace others in one window.
_TURNOVER = 8
#: An error that goes on adds this share of the last window's evidence, and so at most doubles.
_CARRIED = 0.5


class Presence(SeriesState):
    """For each series: its family, its last value, and the share of windows in which it is 0.

    `evidence` is its last error in standard deviations, with what that carried from earlier ones.
    """

    def __init__(self) -> None:
        self.family = np.zeros(2, np.int64)
        self.last, self.absence = np.zeros(2), np.array([1.0, 0.0])
        self.evidence = np.zeros(2)


class Newcomers(NamedTuple):
    """The heaviest keys of a family that are not followed, heaviest first."""

    positions: Ints
    values: Floats
    noise: Floats


class KeyBaseline(AnomalyBaseline):
    """The heaviest keys each have a series, and any other key is expected to be absent.

    A key that is often absent has no useful variance. Its rises are measured against the size at
    which keys of its family usually arrive, which is learned in the stream's own unit.

    Args:
        params: The sketch's parameters.
        families: The kinds of key that the input has.
    """

    longest_patience = 480

    def __init__(self, params: AnomalyParams, families: list[Family]) -> None:
        super().__init__(params, 2)
        self.families, self.presence = families, Presence()
        self.followed = [FollowedKeys(params.follow // len(families)) for _ in families]
        #: For each family, the usual size of a window's largest arrival, and the windows in that.
        self.arrival, self.arrivals = np.zeros(len(families)), np.zeros(len(families), np.int64)
        # A new cell also shows in its row and its column, so it needs to stand out further.
        self._arrival_shares = np.array([1 if f.kind == "cell" else 0.5 for f in families])

    def examine(self, window: Anomaly, span: WindowSpan, learn: bool) -> Finding:
        total, readings, warnings = window.read()
        newcomers = [self._newcomers(*pair) for pair in zip(self.followed, readings, strict=True)]
        if learn:
            newcomers = self._admit(readings, newcomers)
        values, noise = np.zeros((2, len(self.presence.last)))
        values[_TOTAL] = total
        for family, keys, reading in zip(self.families, self.followed, readings, strict=True):
            values[keys.columns], noise[keys.columns] = reading.read(keys.ids)
            # One cell more or fewer is no news, even in a row that always had the same cells.
            noise[keys.columns] += family.measure == "spread"

        forecast = self.forecaster.forecast(span)
        errors, expected = forecast.errors(values), forecast.expected
        is_rise = np.abs(values) > np.abs(expected)
        if not span.final:  # The rest may be yet to come.
            errors *= is_rise
        noise_of_arrivals = self.arrival * self._arrival_shares
        unfamiliar = self.presence.absence * noise_of_arrivals[self.presence.family] ** 2
        own = np.maximum.reduce([forecast.variance, forecast.recurring, is_rise * forecast.bursts])
        # Drops get a small floor too, or a rare key would be missed whenever it is absent.
        variance = own + noise + np.where(is_rise, 1, 0.1) * unfamiliar
        z = z_scores(errors, variance, _Z_LIMIT)
        z_of_newcomers = [
            z_scores(new.values, new.noise + size**2, _Z_LIMIT)
            for new, size in zip(newcomers, noise_of_arrivals, strict=True)
        ]
        if learn:
            self._learn(values, forecast, errors, z, newcomers)

        def describe(i: int) -> State:
            if (column := i + _TOTAL + 1) < len(values):
                f = self.presence.family[column]
                keys = self.followed[f]
                name = keys.names[int(np.argmax(keys.columns == column))]
                value, usual = values[column], expected[column]
            else:
                places = [(f, j) for f, new in enumerate(newcomers) for j in range(len(new.values))]
                f, j = places[column - len(values)]
                name = readings[f].name(newcomers[f].positions[j])
                value, usual = newcomers[f].values[j], 0
            who = cause(self.families[f], name)
            return {**who, "value": float(value), "expected": float(usual)}

        carried = np.clip(_CARRIED * self.presence.evidence, np.minimum(z, 0), np.maximum(z, 0))
        self.presence.evidence = z + carried
        strengths = np.abs(np.concatenate([self.presence.evidence, *z_of_newcomers]))
        score, keys_only = math.log1p((strengths.max() / NOTABLE) ** 2), slice(_TOTAL + 1, None)
        z = np.concatenate([z, *z_of_newcomers])
        return Finding(
            score, z[keys_only], strengths[keys_only], describe, float(expected[_TOTAL]), warnings
        )

    def _newcomers(self, keys: FollowedKeys, reading: Reading) -> Newcomers:
        is_new = np.ones(len(reading.ids), np.bool_)
        is_new[find(reading.ids, keys.ids)[1]] = False
        positions = is_new.nonzero()[0]
        values, noise = reading.read(reading.ids[positions])
        most = max(keys.capacity - len(keys), _TURNOVER, self.params.k)
        order = np.argsort(-np.abs(values), kind="stable")[: min(most, np.count_nonzero(values))]
        return Newcomers(positions[order], values[order], noise[order])

    def _admit(self, readings: list[Reading], newcomers: list[Newcomers]) -> list[Newcomers]:
        """Follow those that there is room for, and return the rest."""
        rest, columns, families = list(newcomers), [], []
        for family, (keys, new) in enumerate(zip(self.followed, newcomers, strict=True)):
            if not len(new.values):
                continue
            reading, sizes = readings[family], np.abs(new.values)
            # Until keys have been seen to arrive, one as heavy as the others is notable.
            self.arrival[family] = self.arrival[family] or sizes.min() / 10
            free_column = _TOTAL + 1 + sum(map(len, self.followed))
            places = keys.admit(reading.ids[new.positions], sizes, free_column)
            for place, position in zip(places, new.positions, strict=False):
                keys.names[place] = reading.name(position)
            columns += keys.columns[places].tolist()
            families += [family] * len(places)
            left = slice(len(places), None)
            rest[family] = Newcomers(new.positions[left], new.values[left], new.noise[left])
        if columns:
            self.forecaster.clone_first(np.array(columns))
            self.presence.clone_first(np.array(columns))
            self.presence.family[columns] = families
        return rest

    def _learn(
        self,
        values: Floats,
        forecast: Forecast,
        errors: Floats,
        z: Floats,
        newcomers: list[Newcomers],
    ) -> None:
        presence, memory = self.presence, self.forecaster.memory
        is_warm = self.learned >= self.warm_up / 2
        clipped = errors / np.maximum(np.abs(z) / NOTABLE, 1) if is_warm else errors
        self.forecaster.learn(values, forecast, clipped)

        arrived = np.where((presence.last == 0) & (values != 0), np.abs(errors), 0)
        for family, (keys, new) in enumerate(zip(self.followed, newcomers, strict=True)):
            keys.learn(values[keys.columns], memory)
            largest = max(arrived[keys.columns].max(initial=0), np.abs(new.values).max(initial=0))
            if self.learned and largest > 1e-6 * self.arrival[family]:
                # A geometric mean, with bounded steps so that an incident hardly moves it.
                self.arrivals[family] += 1
                step = largest / self.arrival[family]
                step = min(max(step, 1 / NOTABLE), NOTABLE) if is_warm else step
                self.arrival[family] *= step ** (1 / min(self.arrivals[family], self.patience))
        presence.last = values
        presence.absence += ((values == 0) - presence.absence) / min(
            self.learned + 1, self.patience
        )

    def serialize(self) -> State:
        return {
            **super().serialize(),
            "presence": self.presence.serialize(),
            "followed": [keys.serialize() for keys in self.followed],
            "arrival": self.arrival,
            "arrivals": self.arrivals,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.presence.restore({"evidence": 0 * state["presence"]["last"], **state["presence"]})
        for keys, saved in zip(self.followed, state["followed"], strict=True):
            keys.restore(saved)
        self.arrival, self.arrivals = np.array(state["arrival"]), np.array(state["arrivals"])

    def memory(self) -> int:
        """With every place taken."""
        each = (self.forecaster.nbytes + self.presence.nbytes) // len(self.presence.last)
        return (self.params.follow + 2) * (each + 32 + self.params.key_bytes)
