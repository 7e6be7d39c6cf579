"""What each field is for: to group by, to add up, or neither. Names and values both tell."""

import re
from enum import Enum
from itertools import pairwise

from sketchd.config.streams import MESSAGE_KEY
from sketchd.sampling.profile import Field


class Role(Enum):
    KEY = "a key"
    #: It differs in each record, so it says little as a key.
    ID = "an id"
    MEASURE = "a number"
    TIME = "a time"
    FLAG = "true or false"
    TEXT = "free text"
    DECIMAL = "base64"


def _words(text: str) -> list[str]:
    return text.split()


#: Last words of the names of numbers that are worth adding up, the likeliest first.
MEASURES = _words(
    "value v val total amount revenue spent spend sales cost bytes octets rating stars score count "
    "cnt qty quantity units price weight size length packets duration latency elapsed sum delta"
)
#: Who or what a record is about, the likeliest first.
ENTITIES = _words(
    "row key k user customer client account member src source sender from host hostname device "
    "sensor doc document col column sku item product movie film word dst dest destination to "
    "path url page ip addr address symbol name"
)
_LABELS = _words(
    "id ids uuid guid pk no nr num number code port zip zipcode postcode postal phone status pid "
    "seq seqno sequence offset partition version index idx proto protocol asn as lsn type kind "
    "category class level year month day week weekday hour minute order store shop hash vlan"
)
_NOT_IDS = re.compile(
    r"(un|pre|re)?paid|.*(bid|valid|grid|humid|liquid|solid|fluid|acid|void|rapid|lipid)|m?a?id"
)
_NOT_PORTS = re.compile(r".*(re|sup|im|ex|trans|air|pass|view)port|e?sport")
_TIME_WORDS = {*_words("time timestamp ts t date datetime dt day epoch at when millis created")}
_PORTS = {21, 22, 23, 25, 53, 80, 123, 443, 3306, 5432, 8080, 8443, 9092}
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4}){0,5}([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")


def role_of(field: Field, is_time: bool) -> Role:
    """`is_time` says whether its values read as plausible times."""
    is_measure = measure_rank(field) < len(MEASURES)
    if field.is_boolean:
        return Role.FLAG
    # A total or an id may happen to lie among epoch times.
    is_named_otherwise = (is_measure or _has_label_name(field)) and not has_time_name(field)
    if is_time and not (field.numbers and is_named_otherwise):
        return Role.TIME
    if _is_base64(field) and (is_measure or max(map(len, map(str, field.present))) <= 12):
        return Role.DECIMAL
    if field.numbers and not _is_label(field, is_measure):
        return Role.MEASURE
    if not field.numbers and _is_prose(field):
        return Role.TEXT
    count = len(field.present)
    is_unique = field.distinct == count > 1 if _is_named_id(field) else False
    return Role.ID if is_unique or (count >= 50 and field.distinct > 0.98 * count) else Role.KEY


def has_time_name(field: Field) -> bool:
    return any(w in _TIME_WORDS or w.endswith(("timestamp", "date", "time")) for w in field.words)


def measure_rank(field: Field) -> int:
    """Lower for a name that more surely says "add me up"."""
    if _has_label_name(field):
        return len(MEASURES)
    ranks = (MEASURES.index(word) for word in field.words if word in MEASURES)
    return min(ranks, default=len(MEASURES))


def entity_rank(field: Field) -> int:
    words = [word.removesuffix("id") or word for word in field.words]
    return min((ENTITIES.index(w) for w in words if w in ENTITIES), default=len(ENTITIES))


def _is_named_id(field: Field) -> bool:
    return field.words in (["id"], ["uuid"], ["guid"], ["pk"])


def _has_label_name(field: Field) -> bool:
    words = [word for word in field.words if not word.isdigit()] or [""]
    last = words[-1]
    if last in ("day", "week", "month", "year", "hour", "minute", "order") and "per" in words:
        return False
    return (
        last in _LABELS
        or (last in ENTITIES and not field.name.startswith("column"))
        or words[0] in ("id", "port")
        or (last.endswith("id") and not _NOT_IDS.fullmatch(last))
        or (last.endswith("port") and (last == "sport" or not _NOT_PORTS.fullmatch(last)))
    )


def _is_label(field: Field, is_measure: bool) -> bool:
    """Whether its numbers name something, rather than measure it."""
    numbers = field.numbers
    if field.path[0] == MESSAGE_KEY:
        return True
    if not field.is_whole:
        return False
    if _has_label_name(field):
        return True
    if is_measure:
        return False
    is_serial = len(numbers) >= 10 and all(a != b for a, b in pairwise(sorted(numbers)))
    is_serial &= max(numbers) - min(numbers) < 2 * len(numbers) or numbers == sorted(numbers)
    are_ports = sum(number in _PORTS for number in numbers) > 0.6 * len(numbers)
    return is_serial or min(numbers) >= 10**8 or (are_ports and max(numbers) >= 80)


def _is_prose(field: Field) -> bool:
    texts = [str(value) for value in field.present]
    spaces, letters = sum(text.count(" ") for text in texts), sum(map(len, texts))
    return letters > 200 * len(texts) or (spaces > 3 * len(texts) and field.distinct > 1)


def _is_base64(field: Field) -> bool:
    texts = [value for value in field.present if isinstance(value, str)]
    return all(map(_BASE64.fullmatch, texts)) and any(text.endswith("=") for text in texts)
