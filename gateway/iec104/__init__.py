"""An IEC 60870-5-104 controlled station, which a gateway and the pool each give their points."""
