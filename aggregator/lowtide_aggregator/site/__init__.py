"""The site folder: settings, certificates, and the boards and accounts that may connect."""

from lowtide_aggregator.mqtt.link import GATEWAY_NAME
from lowtide_aggregator.site.changes import Site
from lowtide_aggregator.site.config import Config
from lowtide_aggregator.site.creation import create
from lowtide_aggregator.site.roster import Account, EnrolledBoard
from lowtide_aggregator.site.wifi import Wifi

__all__ = ["GATEWAY_NAME", "Account", "EnrolledBoard", "Config", "Site", "Wifi", "create"]
