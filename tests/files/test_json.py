import json
import random

import pytest

from sketchd.errors import InputError


def test_each_line_is_a_message_and_blank_lines_are_none(read, tiny_blocks):
    result = read('{"a": "é"}\r\n\n \t\n  {"b": 2} \r[{"c": 3}]'.encode("utf-16"))
    assert (result.messages, result.end) == ({1: {"a": "é"}, 4: {"b": 2}, 5: [{"c": 3}]}, 5)


def test_lines_that_are_lists_are_not_taken_for_one_array(read):
    line = '[{"a": 1}, {"a": 2}]\n'
    assert read(line * 2).messages == dict.fromkeys([1, 2], json.loads(line))
    assert read(line, whole="rows").messages == {1: json.loads(line)}
    assert read(line).messages == {1: {"a": 1}, 2: {"a": 2}}


@pytest.mark.parametrize("seed", range(20))
def test_an_array_is_split_into_its_elements(read, tiny_blocks, seed):
    rng = random.Random(seed)
    elements = [
        {"k": "".join(rng.choices('a\\",[]{}\n', k=rng.randrange(8))), "v": [n, {"w": []}]}
        for n in range(seed)
    ]
    result = read(" " + json.dumps(elements, indent=rng.choice([None, 2])) + "\n")
    assert (list(result.messages.values()), result.end) == (elements, seed)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[\n{"a": 1},\n{"a"', "line 2: the JSON array is never closed"),
        ('[\n{"a": 1}\n]\n[\n]', "line 3: more follows the JSON array"),
        ('{\n  "a": 1\n}\n', "put each JSON object on one line"),
    ],
)
def test_json_that_cannot_be_split_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
