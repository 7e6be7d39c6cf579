"""Two detectors at their defaults. Each takes one row at a time, scores it, and then learns it."""

import numpy as np
from krcf import RandomCutForest
from river.anomaly import HalfSpaceTrees
from scipy.signal import lfilter


def half_space_trees(rows):
    """It needs values from 0 to 1."""
    model, scores = HalfSpaceTrees(seed=0), []
    for row in rows.tolist():
        features = dict(enumerate(row))
        scores.append(model.score_one(features))
        model.learn_one(features)
    return np.array(scores)


def random_cut_forest(rows):
    model = RandomCutForest({"dimensions": rows.shape[1], "shingle_size": 1, "random_seed": 0})
    scores = []
    for row in rows.tolist():
        scores.append(model.score(row))
        model.update(row)
    return np.array(scores)


PEERS = {"river's HalfSpaceTrees": half_space_trees, "random cut forest": random_cut_forest}


def smoothed(scores):
    """Blended with an average of about 16 windows, since `anomaly` has one in its score too."""
    return 0.8 * lfilter([0, 1 / 16], [1, 1 / 16 - 1], scores) + 0.2 * scores
