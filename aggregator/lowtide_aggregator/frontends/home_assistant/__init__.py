"""Home Assistant, through MQTT discovery. See docs/integrations.md."""
