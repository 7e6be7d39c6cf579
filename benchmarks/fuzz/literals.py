"""Numbers and times written as text, against Python's `float` and `datetime`."""

import json
import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from functools import cache
from random import Random

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import Decoding

TEXTS = 2000
_EPOCH, _YEAR_9000 = datetime(1970, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
_decoding = cache(Decoding)


def check_numbers(seed):
    random, decoding = Random(seed), _decoding('key = "k"')
    texts = [_damaged(random, _number(random), b"0123456789.eE+- _") for _ in range(TEXTS)]
    seen = Counter()
    for template, read in [('{"k":1,"value":%s}', _json_number), ('{"k":1,"value":"%s"}', _float)]:
        before = decoding.by_library
        verdicts = decoding.verdicts([(template % text).encode() for text in texts])
        for text, verdict in zip(texts, verdicts, strict=True):
            expected = read(text) if abs(read(text)) <= 1e100 else None
            found = None if isinstance(verdict, str) else verdict[0]["value"]
            assert found == expected, f"{template % text} gave {verdict}, not {expected}"
            seen.update(numbers=1, refused=int(found is None))
        seen["compiled"] += TEXTS - (decoding.by_library - before)
    return seen


def check_times(seed):
    random = Random(seed)
    decoding = _decoding('key = "k"\nvalue = 1\ntime = "t"', 'half_life = "1h"')
    intact = dict.fromkeys(_time(random) for _ in range(TEXTS))
    texts = [_damaged(random, text, b"0123456789-:+.,TZz ") for text in intact]
    texts = [text for text in texts if math.isnan(_float(text))]  # Those are epoch times.
    verdicts = decoding.verdicts([b'{"k":1,"t":"%s"}' % text.encode() for text in texts])
    for text, verdict in zip(texts, verdicts, strict=True):
        found = None if isinstance(verdict, str) else verdict[0]["time"]
        expected = _milliseconds(text)
        # Damage may give another layout, such as 04:38.33. times.py fuzzes those.
        if text in intact:
            assert found == expected, f"{text} gave {verdict}, not {expected}"
    return Counter(times=len(texts), refused=sum(isinstance(v, str) for v in verdicts))


def _damaged(random, text, alphabet):
    return mutated(random, text.encode(), alphabet).decode() if random.random() < 0.25 else text


def _number(random):
    number = math.ldexp(random.uniform(-1, 1), random.choice([4, random.randint(-560, 340)]))
    match random.randrange(6):
        case 0:
            return repr(number)
        case 1:
            return format(number, f".{random.randrange(22)}{random.choice('eEfg')}")
        case 2:
            return str(random.choice([1, -1]) * 2 ** random.randrange(70) + random.randint(-9, 9))
        case 3:  # Exactly half way between two floats, where the tie goes to the even one.
            odd = 2 * random.randrange(2**52, 2**53) + 1
            return f"{Decimal(odd) * Decimal(2) ** random.randint(-3, 9):e}"
        case 4:  # As near to half way as so many digits can come.
            both = Context(prec=800).add(Decimal(number), Decimal(math.nextafter(number, 0)))
            return f"{Context(prec=random.randint(16, 21)).divide(both, 2):e}"
    return f"{random.randrange(10 ** random.randint(1, 20))}e{random.randint(-170, 110)}"


def _time(random):
    year = random.choice([1969, 1970, 2000, 2024, 2026, 2100, 8999, random.randrange(10_000)])
    month, day = random.randint(1, 12), random.choice([1, 28, 29, 30, 31, random.randrange(33)])
    clock = ":".join(f"{random.randrange(most):02}" for most in (25, 61, 61))
    fraction = f"{random.random():.12f}"[1 : random.choice([1, 1, 3, 4, 5, 8, 11])]
    offset = f"{random.choice('+-')}{random.randrange(25):02}"
    zone = random.choice(["", "Z", "Z", offset, offset + ":00", offset + ":45", offset + "30"])
    return f"{year:04}-{month:02}-{day:02}{random.choice('TT ')}{clock}{fraction}{zone}"


def _float(text):
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


def _json_number(text):
    try:
        return float(json.loads(text))
    except ValueError:
        return math.nan


def _milliseconds(text):
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    in_range = _EPOCH <= moment < _YEAR_9000
    return (moment - _EPOCH) // timedelta(milliseconds=1) if in_range else None
