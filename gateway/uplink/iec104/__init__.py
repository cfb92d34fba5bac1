"""The gateway as an IEC 60870-5-104 controlled station."""
