"""The ways out of the gateway: MQTT and the local socket."""
