"""The MQTT brokers, the rules that both enforce, and the link to them."""
