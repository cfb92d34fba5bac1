"""The pool's side of MQTT."""
