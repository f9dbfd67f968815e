"""The gateway: control, meters, brokers, flashing and the web pages."""
