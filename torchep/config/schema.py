"""What a config may hold. Importing this needs no torch."""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torchep
from torchep.config.suggestions import unknown
from torchep.config.yaml_text import dump_text
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_SEED
from torchep.options import Dynamics, FieldSpec, Fit, Layout, Training
from torchep.readers.options import ReadOptions
from torchep.typed_values import convert, field_types, numbers_in

FORMAT_VERSION = 1
SYSTEMS = {
    "beads": "BeadSpring",
    "linear": "LinearSystem",
    "swirl": "Swirl",
    "ring": "Ring",
    "jumps": "MarkovJump",
    "ratchet": "FlashingRatchet",
    "inertial": "InertialLinearSystem",
    "inertial_ring": "InertialRing",
    "odd_particles": "OddParticles",
    "active_particles": "ActiveParticles",
    "two_fields": "TwoFields",
    "driven_trap": "DrivenTrap",
    "erasure": "Erasure",
    "ising": "KineticIsing",
}
# The command line decides where files go, so that a config cannot write outside its run folder.
_NOT_IN_CONFIGS = ("training.folder", "training.resume")
# Keys that release 0.1.0 did not have. They are written only when they are set, so that its run
# folders and sweeps still match their configs, and resume.
_ADDED_KEYS = (
    "dynamics",
    "layout",
    "time_resolved",
    "cycle",
    "time_unit",
    "temperature",
    "parity",
    "data.missing",
    "data.centre_tracks",
    "data.state_column",
    "data.species",
    "data.dwell_column",
    "data.events",
    "data.headings",
    "training.objective",
)


@dataclass(frozen=True)
class SystemSpec:
    """A system by name, with its constructor's arguments, and any observed ``coordinates``."""

    kind: str
    parameters: dict[str, Any]

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> "SystemSpec":
        kind = given.get("kind")
        if kind is None:
            raise InputError(f"system.kind is missing. Choose from {', '.join(SYSTEMS)}.")
        if not isinstance(kind, str) or kind not in SYSTEMS:
            raise unknown("system.kind", kind, SYSTEMS)
        accepted = inspect.signature(getattr(torchep, SYSTEMS[kind])).parameters
        for name in given:
            if name not in ("kind", "coordinates", *accepted):
                choices = [f"system.{key}" for key in ("kind", "coordinates", *accepted)]
                raise unknown("key", name, [*choices, *config_keys()], "system.")
        parameters = {}
        for name, parameter in accepted.items():
            value = given.get(name, parameter.default)
            if value is parameter.empty:
                raise InputError(f"A system of the kind {kind!r} needs system.{name}. Add it.")
            if parameter.default is not False:
                parameters[name] = numbers_in(value, f"system.{name}")
            # A switch is written only when it is on, so that earlier run folders still match.
            elif convert(value, bool, f"system.{name}"):
                parameters[name] = True
        if given.get("coordinates") is not None:
            parameters["coordinates"] = numbers_in(given["coordinates"], "system.coordinates")
        return cls(kind, parameters)

    def build(self) -> Any:
        parameters = dict(self.parameters)
        coordinates = parameters.pop("coordinates", None)
        system = getattr(torchep, SYSTEMS[self.kind])(**parameters)
        return system if coordinates is None else torchep.Observed(system, coordinates)


@dataclass(frozen=True)
class Own:
    """A system or a module that a sweep was given in Python. A file gets only its class and hash.

    ``build`` returns the object, ``pickled`` is for the workers, and ``label`` for the tables.
    """

    name: str
    sha256: str
    build: Callable[[], Any] = dataclasses.field(repr=False)
    pickled: bytes = dataclasses.field(repr=False)
    label: Any = None


@dataclass(frozen=True)
class Simulation:
    """How much to simulate.

    Args:
        steps: frames in each trajectory.
        dt: time between frames.
        batch: number of independent trajectories.
        method: by default exact wherever the system allows it.
        dtype: precision of the positions.
    """

    steps: int
    dt: float
    batch: int = 1
    method: Literal["exact", "euler", "heun"] | None = None
    dtype: Literal["float32", "float64"] = "float32"

    def __post_init__(self) -> None:
        whole("simulation.steps", self.steps, most=10**12)
        positive("simulation.dt", self.dt)
        whole("simulation.batch", self.batch, most=10**7)


@dataclass(frozen=True)
class Data(ReadOptions):
    """Measured files, and how to read them.

    Args:
        files: one file, or several that hold the same coordinates.
    """

    files: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.files:
            raise InputError(
                "data.files is missing. Name the files to read or, for a simulated system, set "
                "simulation.dt and leave out the options for reading."
            )


@dataclass(frozen=True)
class Config:
    """One run: where the trajectories come from, and the options of ``torchep.estimate``.

    Args:
        fit: auto is the closed form wherever the field has one, and otherwise Lightning.
        window: duration over which currents are summed, in time units.
        period: period of each coordinate, for angles; null or 0 where there is none. With a
            layout, the length of the periodic box along each axis.
        components: project on this many principal components. For a movie of a few moving things,
            start with 16.
        folds: number of cross-fitting folds.
        kernel: also run the kernel temporal estimator.
        device: a torch device, such as cpu, cuda or mps.
        seed: seeds the simulation and the training.
        dynamics: overdamped is for diffusion, general for inertia, filters and hidden coordinates,
            and discrete for states. auto chooses from the data.
        layout: particles is for many that interact, grid for fields and movies, and raster for
            spikes or spins. A TIFF stack is a grid without being asked.
        time_resolved: the tracks are repeats of one protocol: give the rate over time.
        cycle: the period of periodic driving, in time units: give the rate over one cycle.
        time_unit: the unit of dt, such as s or ms, unless the file states it.
        temperature: that of the one bath, in kelvin: give the dissipated power in watts.
        parity: for each coordinate 1, or -1 if it changes sign with time, as a velocity does.
    """

    # Within a sweep, and nowhere else, an ``Own`` may stand for the system or the field.
    system: SystemSpec | None = None
    simulation: Simulation | None = None
    data: Data | None = None
    field: FieldSpec = dataclasses.field(default_factory=FieldSpec)
    fit: Fit = "auto"
    training: Training = dataclasses.field(default_factory=Training)
    window: float | None = None
    period: float | tuple[float | None, ...] | None = None
    components: int | None = None
    folds: int | None = None
    kernel: bool = True
    device: str = "cpu"
    seed: int = 0
    dynamics: Dynamics = "auto"
    layout: Layout | None = None
    time_resolved: bool = False
    cycle: float | None = None
    time_unit: str | None = None
    temperature: float | None = None
    parity: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if (self.system is None) == (self.data is None):
            raise InputError(
                "A config needs either a system section, to simulate, or a data section, to read "
                f"files. This one has {'neither' if self.data is None else 'both'}."
            )
        if self.data is not None and self.simulation is not None:
            raise InputError("A config that reads data takes no simulation section. Remove it.")
        if self.window is not None:
            positive("window", self.window)
        if self.cycle is not None:
            positive("cycle", self.cycle)
        if self.components is not None:
            whole("components", self.components)
        if self.folds is not None:
            whole("folds", self.folds, least=2)
        whole("seed", self.seed, least=0, most=MAX_SEED)

    def to_dict(self) -> dict[str, Any]:
        """The resolved config: every key with its value, as a config file would hold it."""
        document = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)}
        if isinstance(self.system, SystemSpec):
            document["system"] = {"kind": self.system.kind, **self.system.parameters}
        for name, value in vars(self).items():
            if isinstance(value, Own):
                document[name] = {"python_object": value.name, "sha256": value.sha256}
        for key in _NOT_IN_CONFIGS:
            section, name = key.split(".")
            document[section].pop(name, None)
        for section, _, name in (key.rpartition(".") for key in _ADDED_KEYS):
            owner = getattr(self, section) if section else self
            if owner is not None and getattr(owner, name) == getattr(type(owner), name):
                del (document[section] if section else document)[name]
        absent = [section for section in ("system", *SECTIONS) if document[section] is None]
        return {key: value for key, value in document.items() if key not in absent}

    def to_yaml(self) -> str:
        return dump_text(self.to_dict())


@dataclass(frozen=True)
class Launcher:
    """Where trials run.

    Args:
        kind: local is a process pool; slurm is a job array; submitit_local rehearses the
            cluster's route on this machine.
        workers: trials at a time. By default one for each core and at most one to a GPU, or 256
            on Slurm.
        threads: threads, and on Slurm cores, for each trial.
        timeout_min: a job's time limit, in minutes.
        mem_gb: a job's memory, in GB.
        gpus: GPUs for each job.
        partition: Slurm's partition.
        account: Slurm's account.
        qos: Slurm's quality of service.
        constraint: Slurm's constraint on the nodes.
    """

    kind: Literal["local", "slurm", "submitit_local"] = "local"
    workers: int | None = None
    threads: int = 1
    timeout_min: int = 60
    mem_gb: float | None = None
    gpus: int = 0
    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("workers", self.workers)
        whole("launcher.threads", self.threads, most=1024)
        whole("launcher.timeout_min", self.timeout_min)
        whole("launcher.gpus", self.gpus, least=0)
        if self.mem_gb is not None:
            positive("launcher.mem_gb", self.mem_gb)
        for name in ("partition", "account", "qos", "constraint"):
            value = getattr(self, name)
            # These go into a batch script, where a line break would begin a command.
            if value is not None and not re.fullmatch(r"[\w.,:@&|*!=+/\[\]()-]+", value):
                raise InputError(f"launcher.{name} must be a name that Slurm knows, not {value!r}.")

    @property
    def at_once(self) -> int:
        if self.workers is not None:
            return self.workers
        if self.kind == "slurm":
            return 256
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max((cores or 1) // self.threads, 1)


SECTIONS: dict[str, type] = {
    "simulation": Simulation,
    "data": Data,
    "field": FieldSpec,
    "training": Training,
}
# "field: mlp" is short for "field: {family: mlp}".
SHORTHANDS = {"system": "kind", "data": "files", "field": "family", "launcher": "kind"}


def config_keys() -> dict[str, Any]:
    """The type of every dotted key, apart from the system's, which depend on its kind."""
    keys = dict(field_types(Config))
    for section, schema in SECTIONS.items():
        keys |= {f"{section}.{name}": hint for name, hint in field_types(schema).items()}
    return {key: hint for key, hint in keys.items() if key not in _NOT_IN_CONFIGS}
