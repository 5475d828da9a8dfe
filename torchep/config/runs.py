"""Carrying out a config: simulate or read, estimate, and compare with the exact values."""

from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any

import torchep
from torchep.config.schema import Config, Data, Own
from torchep.errors import InputError

if TYPE_CHECKING:
    from torchep.data.trajectories import Trajectories
    from torchep.report import Report

# These keys of a config say where the trajectories come from. Every other is an option of estimate.
_SOURCES = ("system", "simulation", "data")
_EXACT_BINS = 1000


def run(config: Config, *, progress: bool | None = None, exports: bool = False) -> "Report":
    """Return the config's report. A run that ``exports`` its field is refused if it fits none."""
    system: Any = config.system and config.system.build()
    x, dt = None if config.data is None else _measured(config), None
    options = _options(config, system)
    states = options["dynamics"] == "discrete" or getattr(x, "kind", None) == "states"
    if exports and states:
        raise InputError(
            "The data is a sequence of states, whose method fits no field. Leave out --export."
        )
    if x is None:
        simulation = simulation_arguments(config)
        x, dt = _oriented(system, system.simulate(**simulation)), simulation["dt"]
    report = torchep.estimate(x, dt, **options, progress=progress)
    return report if system is None else report.compared_with(system)


def check(config: Config) -> None:
    """Refuse what ``run`` would refuse, as far as that shows without a simulation or a fit."""
    from torchep.data.states import States, as_data
    from torchep.methods.choice import planned
    from torchep.methods.request import Request, checked_request

    system: Any = config.system and config.system.build()
    data = _outline(system, config) if config.data is None else _measured(config)
    options = _options(config, system)
    period, layout = options["period"], options["layout"]
    data = as_data(data, None, False, period=period, device=config.device, layout=layout)
    if options["dynamics"] == "discrete" and data.kind == "positions":
        data = States(**vars(data._outline()), labels=())
    names = options.keys() & {option.name for option in fields(Request)}
    planned(checked_request(data, period, **{name: options[name] for name in names}))


def mean_exact_rate(config: Config, system: Any) -> float:
    """The true mean rate of a driven ``system``, over the time that the config simulates."""
    import numpy as np

    from torchep.exact.in_time import mean_rates

    simulation = simulation_arguments(config)
    duration = max(simulation["steps"] - 1, 1) * simulation["dt"]
    span = min(config.cycle or duration, duration)
    middles = (np.arange(_EXACT_BINS) + 0.5) * span / _EXACT_BINS
    return float(mean_rates(system, middles, span, config.cycle, duration / span).mean())


def read(data: Data, layout: Any = None) -> "Trajectories":
    options = asdict(data)
    return torchep.read(list(options.pop("files")), **options, layout=layout)


def simulation_arguments(config: Config) -> dict[str, Any]:
    if config.simulation is None:
        raise InputError(
            "The config has no simulation section. Add one with steps and dt, or pass "
            "--simulation.steps and --simulation.dt."
        )
    return {**asdict(config.simulation), "seed": config.seed, "device": config.device}


def _options(config: Config, system: Any) -> dict[str, Any]:
    """Return the options of ``estimate``. The ``system``, if any, supplies those left open."""
    options = {name: value for name, value in vars(config).items() if name not in _SOURCES}
    if isinstance(config.field, Own):
        options["field"] = config.field.build()
    # A jump process numbers its states, and those numbers must not pass for positions.
    if isinstance(system, torchep.MarkovJump) and config.dynamics == "auto":
        options["dynamics"] = "discrete"
    # The components of a grid make no use of its box.
    if system is not None and config.period is None and not (config.components and system.layout):
        options["period"] = system.period
    stated = {name: options[name] or getattr(system, name, None) for name in ("layout", "parity")}
    return options | stated


def _measured(config: Config) -> "Trajectories":
    """Read the config's files: as states if it asks for the discrete method."""
    assert config.data is not None
    if config.dynamics == "discrete" and config.data.state_column is None and not config.layout:
        return read(replace(config.data, state_column="auto"))
    return read(config.data, config.layout)


def _oriented(system: Any, x: Any) -> Any:
    """Mark the last column of active particles as their headings."""
    from torchep.data.layouts import as_arranged

    if not isinstance(system, torchep.ActiveParticles):
        return x
    data = as_arranged(x, None, "particles")
    return replace(data, box=data.box[:2], names=("x", "y", "heading"))


def _outline(system: Any, config: Config) -> "Trajectories":
    """Trajectories of the simulation's shape, which repeat one simulated frame."""
    import numpy as np

    from torchep.data.conversion import from_rows
    from torchep.data.layouts import as_arranged
    from torchep.data.raster import Raster

    simulation = simulation_arguments(config)
    steps, track = simulation["steps"], np.arange(simulation["batch"])
    frame = system.simulate(**simulation | {"steps": 1, "batch": 1})[0]
    if system.layout in (None, "raster"):
        first = from_rows(frame, [1], dt=simulation["dt"], most=frame.shape[1])
        first = Raster(**vars(first)) if system.layout else first
    else:
        frames = _oriented(system, frame.expand(1, 3, *frame.shape[1:]))
        first = as_arranged(frames, simulation["dt"], system.layout)
    return replace(
        first,
        frames=frame.flatten(1).expand(steps * len(track), -1),
        starts=track * steps,
        stops=(track + 1) * steps,
        track=track,
        first_frame=np.zeros_like(track),
    )
