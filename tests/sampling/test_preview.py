import msgpack
from click.testing import CliRunner

from sketchd.cli import cli
from tests.jobs import json_lines

JOB = """
[streams.s]
topic = "$topic"
format = "msgpack"
key = "k"
value = "v"
time = "t"
where = { kind = "sale" }
[sketches.n]
plugin = "norm"
window = { size = "1h" }
"""
NOON = 1_772_625_600


def plan(*arguments):
    done = CliRunner().invoke(cli, ["plan", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_messages_are_shown_beside_their_updates_with_the_commonest_refusal(job):
    sale = {"k": "a", "v": 1, "t": NOON, "kind": "sale"}
    changes = [{"v": [2, 3]}, {"kind": "view"}, {"k": None}, {"v": "one"}, {"v": "two"}]
    job.configure(JOB).create_topic(1)
    job.send([msgpack.packb(sale | change) for change in changes])
    sketch, sample = json_lines(plan(job.path, "--sample", "--json"))
    assert (sketch["sketch"], sample["messages"], sample["refused_share"]) == ("n", 5, 0.6)
    assert sample["commonest_reason"].startswith("field 'v' is 'one'")
    block, skipped, refused = sample["examples"]
    assert block["message"] == f'{{"k":"a","v":[2,3],"t":{NOON},"kind":"sale"}}'
    assert block["updates"] == [
        {"key": "a", "value": value, "time": "2026-03-04T12:00:00.000+00:00"} for value in (2, 3)
    ]
    assert (skipped["place"], skipped["updates"]) == (f"{job.topic}[0]@1", [])
    assert '"v":"one"' in refused["message"]


def test_a_file_is_shown_by_line_and_cannot_drive_the_terminal(tmp_path):
    (tmp_path / "job.toml").write_text(JOB.replace("$topic", "t"))
    (tmp_path / "s.csv").write_text(f"k,v,t,kind\n[red]\x1b[2J,2.5,{NOON},sale\ntorn\n")
    shown = plan(tmp_path / "job.toml", "--sample", "--file", f"s={tmp_path / 's.csv'}")
    assert r"→ add 2.5 to key '[red]\x1b[2J' at 2026-03-04T12:00" in shown
    assert "line 3" in shown
    assert "1 of 2 sampled messages (50%) are refused. Most often: the header has 4" in shown
    assert "\x1b" not in shown
