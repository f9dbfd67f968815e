"""[external_broker]: a broker that the site already runs, where the gateway is a client."""

import ssl
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.mqtt.link import Link, OnMessage
from lowtide_aggregator.settings import File, Port, Section, Text, Wrong, must
from lowtide_aggregator.site import machine

Traffic = Literal["meters", "soc", "signals", "home_assistant", "prices"]
_ALL = get_args(Traffic)
_CARRIES = "give a list of one or more of " + ", ".join(f'"{each}"' for each in _ALL)


class ExternalBroker(Section):
    host: machine.Host
    port: Port = 1883
    username: Text | None = None
    password: Text | None = Field(default=None, repr=False)
    tls: bool = False
    ca_file: File | None = None
    carries: Annotated[list[Traffic], must(len, _CARRIES), Field(description=_CARRIES)] = [*_ALL]

    def link(
        self, client_id: str, on_message: OnMessage, will: tuple[str, bytes | str] | None = None
    ) -> Link:
        return Link(
            self.host, self.port, client_id, on_message,
            username=self.username, password=self.password, tls=self.tls_context(), will=will,
        )  # fmt: skip

    def tls_context(self) -> ssl.SSLContext | None:
        try:
            return ssl.create_default_context(cafile=self.ca_file) if self.tls else None
        except OSError as error:
            raise InputError(
                f"{self.ca_file}, the ca_file of [external_broker], cannot be loaded "
                f"({error.strerror}): give the certificate of that broker's CA, as PEM"
            ) from None

    @model_validator(mode="before")
    @classmethod
    def _usual_port(cls, values: Any) -> Any:
        is_tls = isinstance(values, dict) and values.get("tls") is True
        return {"port": 8883} | values if is_tls else values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password and not self.username:
            raise Wrong("username", cure="give the user that the password is for")
        if self.ca_file and not self.tls:
            raise Wrong("tls", cure="set it to true, or remove ca_file")
        return self
