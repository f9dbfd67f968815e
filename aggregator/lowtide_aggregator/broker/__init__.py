"""The MQTT brokers: the embedded one, and Mosquitto."""
