"""The ACLs that each role needs, and a check at start that names all that are missing."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from kafka import errors
from kafka.protocol.consumer import HeartbeatRequest
from kafka.protocol.producer import EndTxnRequest

from sketchd.config import Config
from sketchd.errors import SketchdError
from sketchd.kafka import seam

log = logging.getLogger(__name__)

ADVICE = "see the ACLs in docs/security.md"
NO_LAG = "lag tools see nothing"
_OPERATIONS = {"DescribeConfigs": "DESCRIBE_CONFIGS"}


class Acl(NamedTuple):
    operation: Literal["Read", "Write", "Create", "DescribeConfigs"]
    resource: Literal["topic", "group", "transactional id prefix"]
    name: str
    #: What it costs to go without, for one that sketchd can start without.
    optional: str = ""

    def __str__(self) -> str:
        unless = ", unless it exists" if self.operation == "Create" else ""
        return f"{self.operation} on the {self.resource} {self.name!r}{unless}"


def acls_for(config: Config, role: str) -> list[Acl]:
    """docs/security.md has the same list."""
    output, is_worker = config.output, role == "worker"
    acls = [Acl("Read", "topic", topic) for topic in config.topics]
    acls += to_write(output.dead_letter_topic, "rejected messages cannot be sent on")
    if not is_worker:
        acls += to_write(output.topic)
        acls += to_write(output.alerts_topic, "alerts cannot be published") if config.alerts else []
        too_large = "results over output.max_message_bytes cannot be published"
        acls += [acl._replace(optional=too_large) for acl in to_write(output.parts_topic)]
        unseen = "sketchd cannot warn you if it is compacted"
        acls += [Acl("DescribeConfigs", "topic", topic, unseen) for topic in config.topics]
        acls += [Acl("Read", "group", f"{config.group}.standby")] if config.state.standby else []
    if role == "engine":
        return [*acls, Acl("Read", "group", config.group, NO_LAG)]
    acls += [Acl("Read", "group", config.group), Acl("Read", "group", f"{config.group}.reducer")]
    acls += [Acl("Read", "topic", config.delta_topic), Acl("Create", "topic", config.delta_topic)]
    if is_worker:
        acls += [
            Acl("Write", "topic", config.delta_topic),
            Acl("Write", "transactional id prefix", f"{config.group}."),
        ]
    return acls


def to_write(topic: str, optional: str = "") -> list[Acl]:
    return [Acl("Write", "topic", topic, optional), Acl("Create", "topic", topic)]


def report(missing: Sequence[Acl]) -> None:
    """Raise if sketchd cannot start without them, and otherwise warn."""
    if not all(acl.optional for acl in missing):
        required = "; ".join(str(acl) for acl in missing if not acl.optional)
        wanted = "; ".join(str(acl) for acl in missing if acl.optional)
        also = f". It would also use {wanted}" if wanted else ""
        raise SketchdError(f"Kafka denied access. This login needs {required}{also}; {ADVICE}")
    for acl in missing:
        log.warning("Kafka denied access, so %s: this login lacks %s", acl.optional, acl)


def find_missing(admin: Any, acls: Iterable[Acl]) -> list[Acl]:
    """Those that the broker denies. Asking needs no ACL of its own, and changes nothing."""
    acls = list(dict.fromkeys(acls))
    names = list({acl.name for acl in acls if acl.resource == "topic"})
    topics = {topic["name"]: topic for topic in admin.describe_topics(names)}
    return [acl for acl in acls if _is_denied(admin, acl, topics)]


def _is_denied(admin: Any, acl: Acl, topics: dict[str, Any]) -> bool:
    """Where a broker does not say, the operation itself will tell."""
    try:
        if acl.resource == "topic":
            return _is_denied_on_topic(admin, acl, topics[acl.name])
        # Neither names a real member or producer. Any broker checks the ACL before it sees that.
        request = (
            HeartbeatRequest(group_id=acl.name, generation_id=-1, member_id="acl-check")
            if acl.resource == "group"
            else EndTxnRequest(
                transactional_id=f"{acl.name}acl-check",
                producer_id=-1,
                producer_epoch=-1,
                committed=False,
                max_version=3,
            )
        )
        [response] = seam.send(admin, [(request, None)])
        return issubclass(errors.for_code(response.error_code), errors.AuthorizationError)
    except errors.KafkaError as error:
        return isinstance(error, errors.AuthorizationError)


def _is_denied_on_topic(admin: Any, acl: Acl, topic: dict[str, Any]) -> bool:
    problem = errors.for_code(topic["error_code"])
    if problem is errors.TopicAuthorizationFailedError:  # Read and Write each imply Describe.
        return True
    allowed = topic.get("authorized_operations") or ()
    if acl.operation == "Create":
        if problem is errors.UnknownTopicOrPartitionError and "CREATE" not in allowed:
            # Create on the cluster would do as well. This raises if it is denied too.
            admin.create_topics({acl.name: {}}, validate_only=True)
        return False
    wanted = _OPERATIONS.get(acl.operation, acl.operation.upper())
    return "DESCRIBE" in allowed and wanted not in allowed
