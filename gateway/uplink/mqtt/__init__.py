"""The MQTT uplink."""

from gateway.uplink.mqtt.uplink import MqttUplink

__all__ = ["MqttUplink"]
