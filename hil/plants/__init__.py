"""Plant physics. A plant keeps no clock: it is advanced to the time that it is given."""
