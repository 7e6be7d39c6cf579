"""Each SASL mechanism's options for kafka-python, and what to check when it fails."""

import os
from functools import cache
from importlib import import_module
from typing import Any

from kafka.net.sasl import SaslMechanismAwsMskIam, register_sasl_mechanism

from sketchd.config import Kafka
from sketchd.errors import ConfigError, SketchdError, explain
from sketchd.kafka.oauth import ClientCredentials, TokenFile

_TO_CHECK = {
    "OAUTHBEARER": "that the broker trusts the token's issuer, audience and scope",
    "AWS_MSK_IAM": "the AWS credentials and region, and that they have kafka-cluster:Connect",
    "GSSAPI": "the Kerberos ticket or keytab, and kafka.sasl_kerberos_service_name",
}


def login_options(settings: Kafka) -> dict[str, Any]:
    """Raises if a package or a credential is missing."""
    options: dict[str, Any] = {"sasl_mechanism": settings.sasl_mechanism}
    match settings.sasl_mechanism:
        case "OAUTHBEARER":
            source = TokenFile if settings.sasl_oauth_token_file else ClientCredentials
            options["sasl_oauth_token_provider"] = source(settings)
        case "AWS_MSK_IAM":
            _prepare_iam()
        case "GSSAPI":
            _require("sspi" if os.name == "nt" else "gssapi", "Kerberos", "'sketchd[kerberos]'")
            options["sasl_kerberos_service_name"] = settings.sasl_kerberos_service_name
            options["sasl_kerberos_domain_name"] = settings.sasl_kerberos_domain_name
        case _ if settings.sasl_password is not None:
            options["sasl_plain_username"] = settings.sasl_username
            options["sasl_plain_password"] = settings.sasl_password.get_secret_value()
    return options


def what_to_check(mechanism: str) -> str:
    return f"check {_TO_CHECK.get(mechanism, 'kafka.sasl_username and sasl_password')}"


def _require(module: str, login: str, package: str) -> None:
    try:
        import_module(module)
    except (ImportError, OSError) as error:
        raise ConfigError(
            f"kafka.sasl_mechanism: {login} needs the package {module} ({error}); "
            f"run `pip install {package}`"
        ) from None


def _prepare_iam() -> None:
    _require("botocore.session", "AWS_MSK_IAM", "botocore")
    from botocore.exceptions import BotoCoreError

    try:
        if not _aws_session().get_config_variable("region"):
            raise ConfigError("kafka.sasl_mechanism: AWS_MSK_IAM needs a region; set AWS_REGION")
        if not _aws_session().get_credentials():
            raise SketchdError(
                "AWS_MSK_IAM found no credentials. Give the process a role, or set "
                "AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
    except BotoCoreError as error:
        raise SketchdError(f"AWS_MSK_IAM cannot load credentials: {explain(error)}") from None
    register_sasl_mechanism("AWS_MSK_IAM", _IamWithOneSession, overwrite=True)


@cache
def _aws_session() -> Any:
    from botocore.session import Session

    session = Session()
    if region := os.environ.get("AWS_REGION"):  # botocore reads only AWS_DEFAULT_REGION.
        session.set_config_variable("region", region)
    return session


class _IamWithOneSession(SaslMechanismAwsMskIam):  # type: ignore[misc]
    """The library would ask AWS for credentials at each connection. A session renews its own."""

    def __init__(self, **config: Any) -> None:
        super().__init__(**config)
        self._boto_session_cls = _aws_session
