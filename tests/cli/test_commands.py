import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchep
from torchep.cli import main
from torchep.cli.parser import parse
from torchep.config import load_config, runs
from torchep.report import page

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
# Three beads have no lattice to solve, which keeps a run short.
SMALL = {
    "system": {"kind": "beads", "beads": 3},
    "simulation": {"steps": 4000, "dt": 0.02, "batch": 6},
    "field": "linear",
    "kernel": False,
}
TRAINED = "--fit lightning --folds 2 --training.batch_size 256 --training.max_epochs"


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "pictures", lambda *args: {})
    Path("small.yaml").write_text(json.dumps(SMALL))


@pytest.fixture
def result(capfd):
    """The JSON document of a command that succeeds."""

    def of(line):
        status = main([*line.split(), "--json"])
        out, err = capfd.readouterr()
        assert status == 0, err
        return json.loads(out)

    return of


@pytest.fixture
def refusal(capfd, monkeypatch):
    """The message of a command that is refused before any estimate."""

    def of(line):
        with monkeypatch.context() as patch:
            if "--dt 0" not in line:
                patch.setattr(runs, "run", lambda *args, **options: pytest.fail("work began"))
            status = main(line.split())
        out, err = capfd.readouterr()
        assert (status, out) == (2, "")
        return err

    return of


def beads(seed):
    return torchep.BeadSpring().simulate(8000, 0.02, seed=seed)[0].double().numpy()


def write_table(name, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(name, table, delimiter=",", header=",".join(columns), comments="")


def test_run_is_the_library_call_and_its_saved_config_repeats_it(result):
    first = result("run --system.t_cold 50 small.yaml --seed 3 --out first")
    system = torchep.BeadSpring(beads=3, t_cold=50)
    x = system.simulate(4000, 0.02, batch=6, seed=3)
    expected = torchep.estimate(x, 0.02, field="linear", kernel=False)
    assert first["entropy_production"]["value"] == expected.entropy_production.value
    assert first["exact"]["entropy_production"] == system.entropy_production
    assert first == json.loads(Path("first/report.json").read_text())
    assert result("run first/config.yaml") == first


def test_without_out_a_table_is_printed_and_nothing_written(capfd):
    assert main(["run", "small.yaml"]) == 0
    assert "entropy_production" in capfd.readouterr().out
    assert os.listdir() == ["small.yaml"]


def test_only_json_reaches_standard_output(result, monkeypatch):
    real = runs.run

    def noisy(*args, **options):
        print("from Python")
        os.write(1, b"from C")
        return real(*args, **options)

    monkeypatch.setattr(runs, "run", noisy)
    assert result("run small.yaml")["format_version"] == 1


def test_a_systems_period_reaches_the_estimate(result):
    report = result("run ring --simulation.steps 500 --simulation.batch 20 --kernel false")
    assert report["settings"]["period"] == [pytest.approx(2 * np.pi)]


def test_a_result_is_replaced_only_when_asked(result, refusal, capfd):
    result("run small.yaml --out run")
    before = {path: path.read_bytes() for path in Path("run").iterdir() if path.is_file()}
    assert "--overwrite" in refusal("run small.yaml --seed 1 --out run")
    assert main(["run", "small.yaml", "--window", "1e9", "--out", "run", "--overwrite"]) == 2
    capfd.readouterr()
    assert {path: path.read_bytes() for path in before} == before
    result("run small.yaml --seed 1 --out run --overwrite")
    assert load_config("run/config.yaml").seed == 1


def test_a_users_own_config_is_not_replaced(refusal):
    Path("small.yaml").rename("config.yaml")
    assert "config.yaml would be replaced" in refusal("run config.yaml --out .")


def test_the_numbers_are_printed_even_if_they_cannot_be_saved(capfd, monkeypatch):
    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert main(["run", "small.yaml", "--out", "run", "--json"]) == 2
    out, err = capfd.readouterr()
    expected = runs.run(load_config("small.yaml")).entropy_production.value
    assert json.loads(out)["entropy_production"]["value"] == pytest.approx(expected)
    assert "No space left" in err


def test_export_writes_the_saved_field(result):
    result("run small.yaml --out run --export field.pt2")
    x = torch.linspace(-9, 9, 15).reshape(5, 3)
    exported = torch.export.load("field.pt2").module()
    torch.testing.assert_close(exported(x), torchep.load_field("run")(x))


def test_an_export_of_states_is_refused_before_the_fit(capfd, monkeypatch):
    monkeypatch.setattr(torchep, "estimate", lambda *_, **__: pytest.fail("The fit began."))
    Path("states.csv").write_text("state\n" + "open\nshut\nbound\n" * 50)
    for line in ("estimate states.csv --dt 1", "run small.yaml --dynamics discrete"):
        assert main([*line.split(), "--export", "field.pt2"]) == 2
        assert "Leave out --export" in capfd.readouterr().err


def test_ctrl_c_is_quiet_and_resume_gives_the_uninterrupted_result(result, refusal):
    line = f"run small.yaml {TRAINED} 4"
    command = [sys.executable, "-m", "torchep", *line.split(), "--out", "run"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
        while not Path("run/training/fold-0/last.ckpt").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert "--resume" in refusal(f"{line} --out run")
    resumed = result(f"{line} --out run --resume")
    Path("run/training/notes.txt").write_text("mine")
    afresh = result(f"{line} --out run --overwrite")
    assert resumed["tur_bound"] == afresh["tur_bound"]
    assert Path("run/training/notes.txt").exists()


def test_a_requeued_command_goes_on_from_its_checkpoints(result, monkeypatch):
    line = f"run small.yaml {TRAINED} 1 --out run --overwrite"
    first = result(line)
    written = Path("run/training/fold-0/last.ckpt").stat().st_mtime_ns
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert result(line)["tur_bound"] == first["tur_bound"]
    assert Path("run/training/fold-0/last.ckpt").stat().st_mtime_ns == written


def test_of_the_tasks_of_srun_only_the_first_writes_even_if_none_trains(monkeypatch, capfd):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert main(["run", "small.yaml", "--training.devices", "2", "--out", "run"]) == 0
    assert (capfd.readouterr().out, Path("run").exists()) == ("", False)


def test_two_ranks_print_and_save_one_result():
    line = f"run small.yaml {TRAINED} 1 --training.devices 2 --out run --json"
    command = [sys.executable, "-m", "torchep", *line.split()]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == json.loads(Path("run/report.json").read_text())
    assert done.stderr.count("Saved in") == 1
    assert "error" not in done.stderr
    assert Path("run/figures/field.png").exists()


def test_a_rank_variable_alone_does_not_silence_a_run(result, monkeypatch):
    monkeypatch.setenv("RANK", "3")
    assert result("run small.yaml")["data"]["tracks"] == 6


@pytest.mark.parametrize(
    ("options", "flag"),
    [("", "--time_resolved"), ("--time_resolved false --cycle 2", "--cycle 2.0")],
)
def test_simulate_names_the_flag_that_driven_data_needs(capfd, options, flag):
    assert main(f"simulate breathing_trap --simulation.batch 2 --out x.npy {options}".split()) == 0
    assert capfd.readouterr().out.strip().endswith(f"--dt 0.01 {flag}")


def test_simulate_then_estimate_equals_run(result, refusal):
    assert result("simulate small.yaml --out x.npy")["shape"] == [6, 4000, 3]
    assert "--overwrite" in refusal("simulate small.yaml --out x.npy")
    measured = result("estimate x.npy --dt 0.02 --field linear --kernel false --out run")
    simulated = result("run small.yaml")
    assert measured["entropy_production"]["value"] == pytest.approx(
        simulated["entropy_production"]["value"], rel=1e-5
    )
    assert measured["exact"]["entropy_production"] is None
    assert result("run run/config.yaml") == measured


def test_exact_gives_the_closed_forms(result, capfd):
    document = result("exact five_beads --out values")
    assert document["exact"]["entropy_production"] == pytest.approx(0.629817, abs=1e-6)
    assert document["exact"]["tur_force"] == pytest.approx(0.533242, abs=1e-6)
    assert document == json.loads(Path("values/exact.json").read_text())
    assert main(["exact", "five_beads"]) == 0
    assert f"n/a: {document['reasons']['exact.tur_best']}" in capfd.readouterr().out


class TestApply:
    @pytest.fixture(autouse=True)
    def _fitted(self, result):
        a, b = beads(0).T
        write_table("old.csv", left=a, right=b, other=a[::-1])
        result(
            "estimate old.csv --dt 0.02 --columns left right --window 0.1 --field linear "
            "--kernel false --out run"
        )

    def test_the_fields_columns_and_window_are_used(self, result):
        x = beads(1)
        write_table("new.csv", other=x[::-1, 0], right=x[:, 1], left=x[:, 0])
        report = result("apply run/field.safetensors new.csv --dt 0.02 --out applied")
        expected = torchep.apply(torchep.load_field("run/field.safetensors"), x, 0.02, window=0.1)
        assert report["tur_bound"]["value"] == pytest.approx(expected.tur_bound.value)
        assert report["tur_bound"]["window"] == pytest.approx(0.1)
        assert "field_mismatch" not in str(report["warnings"])
        assert Path("applied/report.json").exists()

    def test_other_columns_are_refused_until_they_are_named(self, result, refusal):
        write_table("new.csv", x=beads(1)[:, 0], y=beads(1)[:, 1])
        assert "fitted to the columns left, right" in refusal("apply run new.csv --dt 0.02")
        assert "takes 2 coordinates" in refusal("apply run new.csv --dt 0.02 --columns x")
        report = result("apply run new.csv --dt 0.02 --columns x y")
        assert report["warnings"][0]["code"] == "field_mismatch"

    @pytest.mark.parametrize("option", ["--scale 2", "--period 1000 null", "--columns right left"])
    def test_data_that_is_read_differently_gets_a_warning(self, result, option):
        warning = result(f"apply run old.csv --dt 0.02 {option}")["warnings"][0]
        assert f"Check {option.split()[0]}." in warning["message"]

    def test_a_bare_array_is_taken_in_order_with_a_warning(self, result):
        np.save("new.npy", beads(1))
        report = result("apply run new.npy --dt 0.02")
        assert report["warnings"][0]["code"] == "field_mismatch"
        field = torchep.load_field("run/field.safetensors")
        expected = torchep.apply(field, beads(1), 0.02, window=0.1)
        assert report["tur_bound"]["value"] == pytest.approx(expected.tur_bound.value)
        assert report["verdict"] == expected.verdict == "lower_bound"


@pytest.mark.parametrize(
    ("line", "overrides"),
    [
        ("estimate --remove-drift a.csv", {"data.remove_drift": "true"}),
        ("estimate --kernel no a.csv", {"kernel": "no"}),
        ("estimate a.csv --period 6.3 null", {"period": ["6.3", None]}),
        ("estimate a.csv --time_range -5 5", {"data.time_range": ["-5", "5"]}),
        ("run c --field.hidden [8, 8] --dt=1e-3", {"field.hidden": [8, 8], "data.dt": "1e-3"}),
        ("run --system.drift=[[-1]] c", {"system.drift": [[-1]]}),
        ("run c --system.drive -1e-3", {"system.drive": "-1e-3"}),
        ("sweep c --out o --workers 2", {"launcher.workers": "2"}),
    ],
)
def test_flags_become_dotted_keys(line, overrides):
    assert parse(line.split()).overrides == overrides


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimat a.csv", "Did you mean estimate?"),
        ("estimate a.csv --colums x", "Did you mean --columns?"),
        ("estimate --columns x y a.csv", "before the options"),
        ("estimate a.csv --dt 0", "dt must be"),
        ("estimate a.csv --fps 25", "--dt 0.04"),
        ("estimate a.csv --frame-rate 25", "--dt 0.04"),
        ("apply a.csv field.safetensors", "torchep apply field.safetensors a.csv"),
        ("estimate absent.csv --dt 0.1", "absent.csv"),
        ("run absent.yaml", "no file absent.yaml"),
        ("run small.yaml --t_cold 5", "--system.t_cold"),
        ("run small.yaml --steps 5", "Did you mean --simulation.steps?"),
        ("run small.yaml --system.t_cld 5", "Did you mean system.t_cold?"),
        ("run small.yaml --system.t_cold -5", "t_cold"),
        ("run small.yaml --dt 1", "simulation.dt"),
        ("run small.yaml --resume", "needs --out"),
        ("run small.yaml --out=", "empty"),
        ("run small.yaml --out small.yaml", "not a folder"),
        (f"run small.yaml --out {'long' * 100}", "too long"),
        ("run small.yaml --export field", ".pt2"),
        ("run small.yaml --export a.pt2 --out a.pt2", "another name"),
        ("simulate small.yaml --out x.csv", ".npy"),
        ("simulate small.yaml --out x.npy --device cuda:99", "not available"),
        ("apply small.yaml small.yaml", "small.yaml"),
        ("sweep small.yaml", "--out"),
        ("sweep small.yaml --out sweep", "no sweep section"),
    ],
    ids=lambda value: value[:40],
)
def test_a_mistake_exits_with_2_and_names_the_cause(refusal, line, message):
    assert message in refusal(line)
    assert os.listdir() == ["small.yaml"]


def imported_by(*lines):
    script = (
        "import sys; from torchep.cli import main\n"
        f"assert not any(main(line.split()) for line in {lines!r})\n"
        "print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], env=ENVIRONMENT, text=True)
    return set(output.splitlines()[-1].split())


def test_help_imports_nothing_heavy():
    commands = ("", "run", "estimate", "simulate", "exact", "apply", "sweep")
    modules = imported_by("--version", *(f"{command} --help" for command in commands))
    assert not modules & {"torch", "lightning", "numpy", "pandas", "matplotlib"}


def test_a_closed_form_estimate_does_not_import_lightning():
    np.save("x.npy", beads(0))
    modules = imported_by("estimate x.npy --dt 0.02")
    assert "torch" in modules
    assert not modules & {"lightning", "pytorch_lightning"}
