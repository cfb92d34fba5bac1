"""The MQTT uplink."""

from gateway.uplink.mqtt.inbox import Inbox
from gateway.uplink.mqtt.uplink import MqttUplink

__all__ = ["Inbox", "MqttUplink"]
