site_name: dergate
site_description: An edge gateway that turns batteries, PV and loads into frequency reserves
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet

extra_css:
  - site.css

plugins:
  - search

validation:
  nav:
    omitted_files: warn
    not_found: warn
    absolute_links: warn
  links:
    not_found: warn
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

nav:
  - Contents: index.md
  - Start:
      - Try it: start/try-it.md
      - Concepts: start/concepts.md
      - Glossary: start/glossary.md
  - Install:
      - Installing: install/install.md
      - Wiring: install/wiring.md
      - Commissioning: install/commissioning.md
      - Batteries and hybrids: install/batteries.md
  - Operate:
      - Status, events and orders: operate/status.md
      - Troubleshooting: operate/troubleshooting.md
      - Alarms: operate/alarms.md
      - A DER's speed: operate/speed.md
      - Local control: operate/local-control.md
      - Local page and API: operate/page.md
  - Sell:
      - Products: sell/products.md
      - Prequalification: sell/prequalification.md
      - The application: sell/application.md
      - Reports: sell/reports.md
      - Forecasts: sell/forecasts.md
  - Integrate:
      - For aggregators: integrate/aggregator.md
      - Orders: integrate/orders.md
      - Grid limits: integrate/limits.md
      - MQTT: integrate/mqtt.md
      - Remote care: integrate/care.md
      - IEC 104: integrate/iec104.md
      - Modbus TCP server: integrate/modbus.md
      - The pool: integrate/pool.md
      - Follow a TSO's signal: integrate/pool-signal.md
      - The pool's database: integrate/pool-scale.md
  - Test:
      - The bench: test/bench.md
      - Scenarios: test/scenarios.md
      - The bench from Python: test/python.md
      - A hardware rig: test/rig.md
      - Plants that others wrote: test/interop.md
      - Replay: test/replay.md
  - Reference:
      - Commands: reference/commands.md
      - Site file: reference/site-file.md
      - Devices: reference/devices.md
      - Device profiles: reference/profiles.md
      - Device state: reference/device-state.md
      - Controlling a device: reference/sequences.md
      - Control: reference/control.md
      - Flexibility frame: reference/frame.md
      - Samples and events: reference/samples.md
      - Database: reference/database.md
      - Recordings: reference/recordings.md
      - Pool file and API: reference/pool-api.md
      - Pool methods: reference/pool-methods.md
  - Project:
      - Architecture: project/architecture.md
      - Compatibility: project/compatibility.md
      - Development: project/development.md
      - Figures: project/figures.md
