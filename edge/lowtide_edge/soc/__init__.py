"""Sources of the car's SoC. Each kind is a module here with a class `Source`.

A source has `topic`, which is empty unless it listens to MQTT, and `poll(now_s, session)`, which
hands what it learns to `session.take_soc`.
"""
