"""Prints a UCI bag-of-words collection as JSON Lines, a document a line, with its words spelled."""

import gzip
import json
import sys
from itertools import groupby, islice
from pathlib import Path

if len(sys.argv) != 3:
    sys.exit("usage: posts.py docword.NAME.txt.gz vocab.NAME.txt")
vocabulary = Path(sys.argv[2]).read_text("utf-8").split()
with gzip.open(sys.argv[1], "rt") as lines:
    entries = (tuple(map(int, line.split())) for line in islice(lines, 3, None))
    for doc, group in groupby(entries, key=lambda entry: entry[0]):
        _, words, counts = zip(*group, strict=True)
        spelled = [vocabulary[word - 1] for word in words]
        print(json.dumps({"doc": doc, "word": spelled, "count": counts}))
