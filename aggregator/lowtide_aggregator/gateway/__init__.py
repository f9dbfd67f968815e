"""The running gateway: the coordinator with its sockets, history, alerts and views."""
