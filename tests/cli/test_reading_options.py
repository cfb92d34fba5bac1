"""In every command, a refusal's advice can be followed, and leads to a clean file's result."""

import json
import random
import re
from datetime import UTC, datetime, timedelta

import pytest

from gateway.analysis.recordings import ReadOptions
from gateway.cli.bench import demo, emulate
from hil.scenario import ScriptedFrequency
from tests.cli.in_process import dergate
from tests.sites import write_site

START = datetime(2024, 2, 1, tzinfo=UTC)
SUN = [max(0, 6 - abs(hour % 24 - 12)) + 0.125 for hour in range(24 * 4)]
STEP = [50.0] * 30 + [49.95] * 300 + [50.0] * 300 + [49.9] * 300 + [50.1] * 300 + [50.0] * 300
HZ = [49.875, 49.925, 49.975, 50.025] * 2
TROUBLES = ("timezone", "date_order", "decimal", "time_column", "column", "where", "kind")


def write(path, heading, values, step_s, troubles=(), beside=("", ())):
    """Saves the values with these troubles, and returns the options that settle them."""
    needed, is_hz = {}, "Hz" in heading
    # A forecast's day is that of its zone, so only UTC gives the clean file's.
    east_h = int("timezone" in troubles and heading != "Power (kW)")
    if "kind" in troubles and is_hz:
        heading, values = "f", [1000 * (hz - 50) + 1e-9 for hz in values]
        needed["unit"] = "deviation-mhz"
    elif "kind" in troubles and step_s == 3600 and "kW" in heading:
        values, needed["negate"] = [-kw for kw in values], True
    names, lines = ["time (CET)" if "timezone" in troubles else "time"], []
    names += ["logged"] * ("time_column" in troubles) + ["Device"] * ("where" in troubles)
    names += [heading] * (1 + ("column" in troubles))
    for n, value in enumerate(values):
        at = START + timedelta(seconds=n * step_s + 3600 * east_h)
        cells = [f"{at:%d/%m/%Y %T}" if "date_order" in troubles else f"{at:%F %T}"]
        cells += [f"{at + timedelta(days=40):%F %T}"] * ("time_column" in troubles)
        number = f"{value:.3f}".replace(".", ",") if "decimal" in troubles else f"{value:.4f}"
        numbers = [number] * (1 + ("column" in troubles))
        others = [str(beside[1][n])] if beside[0] else []
        devices = [["7"], ["8"]] if "where" in troubles else [[]]
        lines += [";".join(cells + device + numbers + others) for device in devices]
    path.write_text("\n".join([";".join(names + [beside[0]] * bool(beside[0])), *lines]))
    truth = {
        "timezone": f"+0{east_h}:00",
        "date_order": "dmy",
        "decimal": "comma",
        "time_column": "1",
    }
    truth |= {"column": str(len(names)), "where": "Device=8"}
    return needed | {name: truth[name] for name in troubles if name in truth}


def flags(options, file=""):
    pairs = (("--" + (file + name).replace("_", "-"), value) for name, value in options.items())
    return [flag if value is True else f"{flag}={value}" for flag, value in pairs]


class Commands:
    """Each method runs a command on `x.csv`, and gives its ending and what it made of the file."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.site, self.file = folder, write_site(folder), folder / "x.csv"
        write(folder / "hz.csv", "f (Hz)", HZ, 1)
        write(folder / "pv.csv", "Power (kW)", SUN[:72], 3600)
        self.played = []

        async def play(_, playback):
            self.played = [playback.frequency_hz(second) for second in range(8)]

        async def serve(site, script, *_):
            self.played = list(map(ScriptedFrequency(script.frequency, 50).hz, range(8)))

        monkeypatch.setattr(demo, "_run", play)
        monkeypatch.setattr(emulate, "_serve", serve)

    def _replay(self, *arguments):
        done = dergate("replay", self.site, *arguments, "--out", self.folder / "out.csv")
        return done, done.returncode or (self.folder / "out.csv").read_text()

    def _json(self, key, *arguments):
        done = dergate(*arguments, "--json")
        return done, done.stdout and json.loads(done.stdout)[key]

    def _scenario(self, keys):
        lines = ["[[frequency]]", 'recording = "x.csv"']
        lines += [f"{name} = {json.dumps(value)}" for name, value in keys.items()]
        lines += ["[[expect]]", "from_s = 0", "to_s = 0.1", 'value = "frequency_hz"', "min = 0"]
        (self.folder / "scenario.toml").write_text("\n".join(lines))
        return self.folder / "scenario.toml"

    def _playing(self, *arguments):
        return dergate(*arguments), [round(hz, 6) for hz in self.played]

    def replay(self, options):
        return self._replay(self.file, *flags(options))

    def inputs(self, options):
        given = flags(options, "inputs_")
        return self._replay(self.folder / "hz.csv", "--inputs", self.file, *given)

    def demo(self, options):
        return self._playing("demo", "--trace", self.file, *flags(options))

    def emulate(self, options):
        return self._playing(
            "emulate", self.site, "--scenario", self._scenario({}), *flags(options)
        )

    def keys(self, options):
        return self._playing("emulate", self.site, "--scenario", self._scenario(options))

    def bench(self, options):
        scenario = self._scenario({})
        return self._json(
            "expectations", "bench", self.site, scenario, "--virtual", *flags(options)
        )

    def report(self, options):
        given = flags({("power_" * (n == "column")) + n: v for n, v in options.items()})
        out = "--product", "afrr", "--out", self.folder / "report"
        return self._json("products", "report", self.file, *out, *given)

    def forecast(self, options):
        return self._json("site", "forecast", self.file, *flags(options))

    def weather(self, options):
        given = flags(options, "weather_")
        return self._json(
            "site", "forecast", self.folder / "pv.csv", "--weather", self.file, *given
        )

    def logs(self, options):
        given = "--test", "fcr_n.step", "--out", self.folder / "pack", *flags(options)
        return self._json("requirements", "prequalify", self.site, "--logs", self.file, *given)


FILES = dict.fromkeys(("replay", "demo", "emulate", "keys", "bench"), ("f (Hz)", HZ, 1)) | {
    "inputs": ("afrr_kw", SUN[8:16], 1),
    "report": ("power_kw", SUN[8:16], 1, ("setpoint_kw", [3] * 8)),
    "forecast": ("Power (kW)", SUN, 3600),
    "weather": ("ghi", SUN, 3600),
    "logs": (
        "power_kw",
        [200 * (50 - hz) for hz in STEP],
        1,
        ("f", [round(hz * 1e3) for hz in STEP]),
    ),
}


@pytest.fixture
def commands(tmp_path, monkeypatch):
    return Commands(tmp_path, monkeypatch)


@pytest.mark.parametrize("command", FILES)
def test_advice_can_be_followed_and_gives_the_clean_files_result(commands, command):
    run, (heading, values, step_s, *beside) = getattr(commands, command), FILES[command]
    write(commands.file, heading, values, step_s, (), *beside)
    done, expected = run({})
    assert expected, done.stderr
    assert done.returncode != 2, done.stderr
    # The columns of --inputs go by their headings alone.
    troubles = [each for each in TROUBLES if (command, each) != ("inputs", "column")]
    random.Random(command).shuffle(troubles)
    prefix = {"weather": "--weather-", "inputs": "--inputs-"}.get(command, "--(?:power-)?")
    for some in (troubles[:3], troubles[3:]):
        needed, given = write(commands.file, heading, values, step_s, some, *beside), {}
        while (result := run(given))[0].returncode == 2:
            advice = result[0].stderr
            named = [each.replace("-", "_") for each in re.findall(prefix + r"([a-z-]+)", advice)]
            useful = [name for name in named if name in needed and name not in given]
            assert useful, advice
            given[useful[0]] = needed[useful[0]]
        assert result[1] == expected, (some, given)


ODD = (
    "",
    " ",
    "0",
    "-1",
    "99",
    "nan",
    "=",
    "1=",
    "a=b",
    "../x",
    "Europe",
    "+19:00",
    "utf-16",
    "idna",
)
ODD += ("punycode", "rot13", "é\udcff", "²", "9" * 5000, "kWh", "mhz", "time", "2")


@pytest.mark.parametrize("command", FILES)
def test_no_value_of_an_option_gives_a_traceback(commands, command):
    heading, values, step_s, *beside = FILES[command]
    write(commands.file, heading, values, step_s, (), *beside)
    dice = random.Random(command)
    for name in dice.sample(list(ReadOptions.model_fields), 5):
        done, _ = getattr(commands, command)({name: dice.choice(ODD)})
        assert done.returncode != 2 or done.stderr


def test_a_site_file_says_how_to_read_its_weather(commands):
    write(commands.file, "ghi", SUN, 3600, ["time_column"])
    table = '[forecast]\nweather_file = "x.csv"\n'
    done = dergate("forecast", write_site(commands.folder, extra=table), "--json")
    assert "[forecast.weather_options]" in done.stderr
    table += "[forecast.weather_options]\ntime_column = 1"
    done = dergate("forecast", write_site(commands.folder, extra=table), "--json")
    assert (done.returncode, done.stderr) == (0, "")


def test_a_replay_does_not_start_on_a_file_with_a_late_fault(commands, monkeypatch):
    monkeypatch.setattr("hil.simulation.replay.replay", lambda *_: pytest.fail("it started"))
    commands.file.write_text("t,f\n" + "".join(f"{t},50\n" for t in [*range(3000), 2998.5]))
    assert "line 3002" in commands.replay({})[0].stderr
    commands.file.write_text("t,fcr_n_kw\n0,5\n1,5\n2,-5\n")
    assert "not negative" in commands.inputs({})[0].stderr
