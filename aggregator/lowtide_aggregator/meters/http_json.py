"""Any meter that answers an HTTP request with a bare number, or with JSON."""

from base64 import b64encode
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from lowtide_aggregator.meters.paths import Paths
from lowtide_aggregator.meters.web import Decoder, Fetched, Request
from lowtide_aggregator.settings import Text, Wrong, must

_URL = 'give an address such as "http://192.168.1.40/status", without spaces or a password'


def _is_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        has_place = url.hostname and url.port != 0 and "@" not in url.netloc
    except ValueError:
        return False
    return bool(has_place) and url.scheme in ("http", "https") and all(" " < c <= "~" for c in text)


class Settings(Fetched, Paths):
    url: Annotated[str, must(_is_url, _URL)] = Field(repr=False, description=_URL)
    username: Text | None = None
    password: str = Field(default="", repr=False)

    def request(self) -> Request:
        login = b64encode(f"{self.username}:{self.password}".encode()).decode()
        headers = {"Authorization": f"Basic {login}"} if self.username else {}
        return Request(self.url, headers, "check token, or username and password")

    def decoder(self) -> Decoder:
        return lambda body, now_s: self.decode(body)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password and not self.username:
            raise Wrong("username", cure="give it with password")
        if self.username and self.token:
            raise Wrong("username", cure="give either token, or username and password")
        if self.ca_file and urlsplit(self.url).scheme == "http":
            raise Wrong("ca_file", cure="remove it, or give a url with https")
        return self
