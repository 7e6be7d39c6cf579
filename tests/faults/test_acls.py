"""The documented ACLs are enough, and each one that is missing is named."""

import re
from contextlib import closing
from dataclasses import replace

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

import sketchd
from sketchd import SketchdError
from sketchd.config import load_config
from sketchd.kafka.acls import acls_for
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.sampling.starter import config_for_topic
from sketchd.scale_out.delta import GroupRegistration
from tests.faults.test_security import sasl
from tests.faults.truth import assert_saved, dead_letters, published, send
from tests.jobs import eventually


@pytest.fixture
def job(connect):
    job = connect("SASL", sasl("PLAIN", user="limited"))
    job.create_topic(1)
    job.group = f"sketchd.{job.output}"
    return job


def allow(job, operations, kind, name, pattern="LITERAL"):
    resource = ResourcePattern(ResourceType[kind], name, ACLResourcePatternType[pattern])
    acls = [
        ACL("User:limited", "*", ACLOperation[operation], ACLPermissionType.ALLOW, resource)
        for operation in operations.split()
    ]
    with job.admin() as admin:
        assert not admin.create_acls(acls)["failed"]
        eventually(lambda: all(admin.describe_acls(acl)[0] for acl in acls))


def needs(job, action, *arguments, **options):
    """The ACLs without which it refuses to start, with the job's names shortened."""
    with pytest.raises(SketchdError, match=r"^Kafka denied access.*docs/security\.md") as refusal:
        action(*arguments, **options)
    text = str(refusal.value).partition("It would also")[0]
    text = text.replace(job.group, "G").replace(job.output, "out").replace(job.topic, "in")
    return {" ".join(found) for found in re.findall(r"(\w+) on the [a-z ]+ '(.*?)'", text)}


def test_an_engine_and_the_commands(job, caplog):
    job.create_topic(1, letters := f"{job.output}.dead-letter")
    sent = send(job, 10, 0)
    job.send([b"not json"])
    assert needs(job, job.run_to_end) == {
        "Read in", "Write out", "Create out", "Create out.dead-letter"
    }  # fmt: skip
    allow(job, "WRITE", "TOPIC", job.output)
    allow(job, "DESCRIBE", "TOPIC", letters)
    allow(job, "DESCRIBE", "TOPIC", job.topic)
    assert needs(job, job.run_to_end) == {"Read in", "Create out"}
    assert needs(job, sketchd.Producer, job.path) == {"Write in"}
    assert needs(job, config_for_topic, job.topic, None, job.path) == {"Read in"}
    assert needs(job, job.estimates) == {"Read out"}

    allow(job, "CREATE", "TOPIC", job.output)
    allow(job, "READ", "TOPIC", job.topic)
    with pytest.raises(SketchdError, match=f"dead letters are waiting.*denied access.*{letters}"):
        job.run_to_end()
    assert re.findall(r"this login lacks (\w+ on the \w+ '.*?')", caplog.text) == [
        f"Write on the topic '{letters}'",
        f"Write on the topic '{job.output}.parts'",
        f"Create on the topic '{job.output}.parts'",
        f"DescribeConfigs on the topic '{job.topic}'",
        f"Read on the group '{job.group}'",
    ]

    allow(job, "WRITE", "TOPIC", letters)
    job.run_to_end()
    assert_saved(job, sent)
    assert list(dead_letters(job)) == [10]


def test_workers_a_reducer_and_a_standby(job, caplog):
    allow(job, "READ DESCRIBE_CONFIGS", "TOPIC", job.topic)
    allow(job, "WRITE CREATE", "TOPIC", job.output, "PREFIXED")
    both = {"Read G", "Read G.reducer", "Read G.deltas", "Create G.deltas"}
    assert needs(job, job.run_to_end, role="reducer") == both
    assert needs(job, job.run_to_end, role="worker") == both | {"Write G.deltas", "Write G."}

    allow(job, "READ", "GROUP", job.group)
    allow(job, "READ WRITE CREATE", "TOPIC", f"{job.group}.deltas")
    allow(job, "DESCRIBE", "GROUP", f"{job.group}.reducer")
    allow(job, "DESCRIBE", "TRANSACTIONAL_ID", f"{job.group}.", "PREFIXED")
    assert needs(job, job.run_to_end, role="worker") == {"Read G.reducer", "Write G."}
    config = load_config(job.path)
    with closing(KafkaLog(Connection(config.kafka), config.limits)) as kafka:
        # Even where the check at start could not tell, the reducer does not wait for ever.
        assert needs(job, GroupRegistration(config, kafka).announce_until_done, 0) == {
            "Read G.reducer"
        }
        standby = replace(config, state=config.state.model_copy(update={"standby": True}))
        assert needs(job, kafka.require, acls_for(standby, "engine")) == {"Read G.standby"}

    allow(job, "READ", "GROUP", f"{job.group}.reducer")
    allow(job, "WRITE", "TRANSACTIONAL_ID", f"{job.group}.", "PREFIXED")
    with job.running(role="reducer") as estimates, job.running(role="worker"):
        published(estimates, sent := send(job, 10, 2))
    assert_saved(job, sent)
    assert "denied" not in caplog.text
