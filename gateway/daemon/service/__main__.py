"""Starts the service process. Its one argument is the descriptor of its lifeline."""

import sys

from gateway.daemon.lifeline import tie_to

if __name__ == "__main__":
    if not tie_to(int(sys.argv[1])):
        sys.exit(1)
    # sqlite-utils would load these for nothing: 20 MB.
    sys.modules.update(dict.fromkeys(("numpy", "pandas")))  # type: ignore[arg-type]
    from gateway.daemon.service.process import main

    sys.exit(main())
