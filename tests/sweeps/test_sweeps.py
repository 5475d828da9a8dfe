import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from filelock import FileLock

import torchep
from tests.sweeps.helpers import PAIR, ROOT, RUN, SWEEP, table
from torchep import InputError
from torchep.cli import main
from torchep.config import load_config, runs
from torchep.sweeps import pool, run_sweep
from torchep.sweeps.folder import claimed, is_finished, read_result
from torchep.sweeps.plan import plan_sweep
from torchep.sweeps.plot import summary_figure
from torchep.sweeps.tables import summary_text
from torchep.sweeps.worker import run_trial


def finished(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("trials/*/result.json")}


def test_each_row_is_the_run_of_its_own_config(undisturbed):
    out, rows = undisturbed
    swept = [(row["system.t_cold"], row["seed"], row["status"]) for row in rows]
    assert swept == [(t, seed, "ok") for t in (25, 125) for seed in (0, 1, 2)]
    report = runs.run(load_config(RUN, {"system.t_cold": 125, "seed": 1}))
    written = table(out / "results.csv")[4]
    for column, value in {
        "entropy_production.value": report.entropy_production.value,
        "entropy_production.ci95_high": report.entropy_production.ci95[1],
        "tur_bound.train_value": report.tur_bound.train_value,
        "exact.tur_field": report.exact.tur_field,
    }.items():
        assert float(written[column]) == rows[4][column] == pytest.approx(value, rel=1e-5)
    assert written["kernel_temporal.value"] == ""
    assert written["verdict"] == report.verdict
    assert torchep.Report.load(out / "trials" / rows[4]["trial"]).field is not None


def test_the_summary_averages_over_seeds(undisturbed):
    out, rows = undisturbed
    values = [row["entropy_production.value"] for row in rows[3:]]
    _, warm = table(out / "summary.csv")
    assert (warm["system.t_cold"], warm["trials"], warm["failed"]) == ("125", "3", "0")
    assert float(warm["entropy_production.mean"]) == pytest.approx(np.mean(values))
    assert float(warm["entropy_production.sem"]) == pytest.approx(np.std(values, ddof=1) / 3**0.5)
    own = np.linalg.norm([row["entropy_production.stderr"] for row in rows[3:]]) / 3
    stderr = max(own, float(warm["entropy_production.sem"]))
    assert float(warm["entropy_production.stderr"]) == pytest.approx(stderr)
    assert warm["method"] == "overdamped"
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["killed", "ctrl_c"])
def test_a_sweep_stopped_midway_resumes_to_the_same_figures(undisturbed, tmp_path, how, ran):
    config, out = tmp_path / "sweep.yaml", tmp_path / "out"
    config.write_text(json.dumps(SWEEP))
    line = ["sweep", str(config), "--out", str(out), "--workers", "2"]
    # Holding two trials' locks keeps both workers busy, so the signal always comes midway.
    names = [row["trial"] for row in undisturbed[1]]
    with claimed(out, plan_sweep(SWEEP, {})[0], overwrite=False):
        pass
    with (
        FileLock(out / "trials" / names[3] / ".lock"),
        FileLock(out / "trials" / names[4] / ".lock"),
    ):
        watched, inherited = os.pipe()
        # Every worker is given this pipe, which closes only when all have gone.
        script = (
            "import functools, subprocess, sys, torchep.sweeps\nfrom torchep.cli import main\n"
            "from types import SimpleNamespace\n"
            f"Popen = functools.partial(subprocess.Popen, pass_fds=[{inherited}])\n"
            "torchep.sweeps.pool.subprocess = SimpleNamespace(Popen=Popen, PIPE=subprocess.PIPE)\n"
            f"sys.exit(main({line!r}))"
        )
        with subprocess.Popen(
            [sys.executable, "-c", script], cwd=ROOT, pass_fds=[inherited], stderr=subprocess.PIPE
        ) as sweep:
            os.close(inherited)
            while len(finished(out)) < 3:
                assert sweep.poll() is None, sweep.stderr.read()
                time.sleep(0.05)
            sweep.send_signal(how)
            assert b"Traceback" not in sweep.stderr.read()
        assert sweep.returncode == (130 if how == signal.SIGINT else -how)
        assert select.select([watched], [], [], 60)[0], "a worker outlived the sweep"
        os.close(watched)
    before = finished(out)
    assert len(before) == 3
    assert not (out / "results.csv").exists()

    assert main(line) == 0
    assert ran == names[3:]
    assert before.items() <= finished(out).items()
    for name in ("results.csv", "summary.csv"):
        assert (out / name).read_bytes() == (undisturbed[0] / name).read_bytes()


def test_a_failed_trial_is_recorded_and_tried_again(tmp_path, ran, capfd):
    config = tmp_path / "sweep.yaml"
    config.write_text(json.dumps(RUN | {"sweep": {"simulation.steps": [4, 4000]}}))
    line = ["sweep", str(config), "--out", str(tmp_path / "out"), "--json"]
    assert main(line) == 1
    short, long = json.loads(capfd.readouterr().out)["trials"]
    assert (short["status"], long["status"]) == ("failed", "ok")
    assert "Too little data" in short["error"]
    assert (short["entropy_production.value"], short["verdict"]) == (None, "none")
    assert main(line[:-1]) == 1
    assert "n/a" in capfd.readouterr().out
    assert ran == [short["trial"], long["trial"], short["trial"]]


def test_a_trial_that_kills_its_worker_does_not_stop_the_rest(tmp_path, monkeypatch):
    script = (
        "import os\nfrom torchep.sweeps import worker\n"
        "def trial(folder, _):\n"
        "    if 'seed: 0' in (folder / 'config.yaml').read_text(): os.kill(os.getpid(), 9)\n"
        "    free = os.path.samestat(os.fstat(0), os.stat(os.devnull))\n"
        "    worker.write_result(folder, {'threads': os.environ['OMP_NUM_THREADS'], 'in': free})\n"
        "worker.run_trial = trial\nworker.main()"
    )
    monkeypatch.setattr(pool, "_COMMAND", (sys.executable, "-c", script))
    dead, alive = run_sweep(PAIR | {"launcher": {"threads": 3}}, tmp_path, workers=1)
    assert dead["status"] == "failed"
    assert "signal 9" in dead["error"]
    assert (alive["status"], alive["threads"]) == ("ok", "3")
    # On Windows, no library can be loaded while a thread reads standard input.
    assert alive["in"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sweep": {"system.t_cold": [25, -1]}}, "system.t_cold = -1"),
        ({"sweep": {"system.t_cld": [25]}}, "Did you mean system.t_cold"),
        ({"sweep": {"simulation.dt": [0.01, 5], "simulation.method": ["euler"]}}, "dt = 5"),
        ({"sweep": {"field": ["linear", "mlp"], "fit": ["closed_form"]}}, "closed form"),
        ({"sweep": {"window": [0.1, 1e6]}}, "window of 1e"),
        ({"sweep": {"components": [2, 4]}}, "components"),
        ({"sweep": {"period": [[1, 2]]}}, "period has 2 entries"),
        ({"sweep": {"device": ["cpu", "cuda:99"]}}, "not available"),
        ({"sweep": {"device": ["cudaa"]}, "launcher": {"kind": "slurm", "gpus": 1}}, "no device"),
        ({"sweep": {"device": ["cuda"]}, "launcher": "slurm"}, "launcher.gpus to 1"),
        ({"sweep": {"device": ["cuda:1"]}, "launcher": {"kind": "slurm", "gpus": 1}}, "gpus to 2"),
        ({"sweep": {"training.devices": [2]}}, "one process"),
        ({"sweep": {"system.t_cold": [25, 25.0]}}, "repeats"),
        ({"sweep": {"seed": 3}}, "must be a list"),
        ({"sweep": {"seed": []}}, "must be a list"),
        ({"sweep": {"seed": range(1000), "folds": range(1000)}}, "limit"),
        ({"launcher": {"partition": "short\necho hello"}}, "a name that Slurm knows"),
        ({"launcher": {"setup": ["echo hello"]}}, "Unknown key"),
    ],
)
def test_every_trial_is_checked_before_anything_starts(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run_sweep(PAIR | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_overriding_a_swept_key_is_refused():
    with pytest.raises(InputError, match="seed is swept"):
        plan_sweep(PAIR, {"seed": 4})


def test_swept_sections_and_numbers_are_shown_as_given():
    fields = ["linear", {"family": "gaussian", "centres": "1e1"}]
    trials, _ = plan_sweep(RUN | {"sweep": {"field": fields, "simulation.dt": ["1e-2"]}}, {})
    assert [trial.values for trial in trials] == [
        {"field": "linear", "simulation.dt": 0.01},
        {"field": {"family": "gaussian", "centres": 10}, "simulation.dt": 0.01},
    ]


def test_a_longer_list_adds_trials_and_a_changed_config_is_never_mixed_in(tmp_path, ran):
    first = run_sweep(PAIR, tmp_path)
    longer = run_sweep(PAIR, tmp_path, overrides={"sweep.seed": [0, 1, 2]})
    assert (longer[:2], len(ran)) == (first, 3)
    changed = {"system.t_hot": 100}
    with pytest.raises(InputError, match="3 finished trial"):
        run_sweep(PAIR, tmp_path, overrides=changed)
    assert len(table(tmp_path / "results.csv")) == 3
    rows = run_sweep(PAIR, tmp_path, overrides=changed, overwrite=True)
    rate = torchep.BeadSpring(beads=3, t_hot=100).entropy_production
    assert [row["exact.entropy_production"] for row in rows] == [rate, rate]
    assert sorted(os.listdir(tmp_path / "trials")) == sorted(ran[3:])


def test_results_of_a_changed_data_file_are_never_mixed_in(tmp_path, ran):
    def record(seed):
        np.save(tmp_path / "x.npy", torchep.BeadSpring().simulate(8000, 0.02, seed=seed).numpy())

    record(0)
    config = tmp_path / "sweep.yaml"
    config.write_text(
        "data: {dt: 0.02}\nkernel: false\nfield: linear\nsweep: {data.files: [x.npy]}"
    )
    (row,) = run_sweep(config, tmp_path / "out")
    assert (row["status"], row["data.files"]) == ("ok", str(tmp_path / "x.npy"))
    record(1)
    with pytest.raises(InputError, match="has changed"):
        run_sweep(config, tmp_path / "out")
    with claimed(tmp_path / "midway", plan_sweep(config, {})[0], overwrite=False) as (trial,):
        record(2)
        run_trial(trial)
    assert "changed after the sweep began" in read_result(trial)["error"]


def test_a_pattern_or_a_folder_gives_a_trial_for_each_file(tmp_path, ran):
    folder = tmp_path / "a long name, with [brackets]" / "recordings"
    (folder / "older").mkdir(parents=True)
    (folder / ".hidden").touch()
    for seed, name in enumerate(["b", "a", "older/c"]):
        np.save(folder / f"{name}.npy", torchep.BeadSpring().simulate(2000, 0.02, seed=seed))
    config = folder.parent / "sweep.yaml"

    def write(files):
        sweep = {"data.files": files}
        config.write_text(json.dumps({"data": {"dt": 0.02}, "field": "linear", "sweep": sweep}))
        return config

    rows = run_sweep(write("recordings"), tmp_path / "out", overrides={"kernel": False})
    assert [row["data.files"] for row in rows] == [str(folder / "a.npy"), str(folder / "b.npy")]
    assert not any(row["simulated"] for row in rows)
    assert "recordings/b.npy" in summary_text(rows).splitlines()[-1]
    more = run_sweep(write(["recordings/**/*.npy"]), tmp_path / "out", overrides={"kernel": False})
    assert (more[:2], more[2]["status"], len(ran)) == (rows, "ok", 3)
    with pytest.raises(InputError, match=r"no file in .* matches \*.csv"):
        plan_sweep(write("recordings/*.csv"), {})


def test_a_folder_in_use_or_of_another_kind_is_refused(tmp_path):
    out = tmp_path / "out"
    with claimed(out, plan_sweep(PAIR, {})[0], False), pytest.raises(InputError, match="Another"):
        run_sweep(PAIR, out)
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="not a sweep's"):
        run_sweep(PAIR, tmp_path, overwrite=True)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["sweep.json", "trials/*/result.json"])
@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format_version": 2}', "Upgrade"), ('{"format_ver', "damaged"), ("[" * 10**5, "damaged")],
    ids=["newer", "cut_short", "deep"],
)
def test_newer_and_damaged_records_are_refused(undisturbed, tmp_path, ran, name, text, message):
    out = shutil.copytree(undisturbed[0], tmp_path / "out")
    path = next(out.glob(name))
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        run_sweep(SWEEP, out)
    path.unlink()
    assert run_sweep(SWEEP, out) == undisturbed[1]


def test_the_stored_first_version_opens():
    stored = ROOT / "tests" / "stored" / "sweep_v1"
    (name,) = json.loads((stored / "sweep.json").read_text())["trials"]
    assert is_finished(stored / "trials" / name)
    assert read_result(stored / "trials" / name)["figures"]["data.dimensions"] == 3


def test_a_sweep_of_the_first_release_resumes_and_gets_verdicts(tmp_path, ran):
    """If trials run again, a new config key has changed their names: see ``trial_name``."""
    out = shutil.copytree(ROOT / "tests" / "stored" / "sweep_v1_resumable", tmp_path / "out")
    assert not any("verdict" in path.read_text() for path in finished(out))
    sweep = {"components": [None, 2], "simulation.steps": [4000, 40], "seed": [0]}
    rows = run_sweep(RUN | {"sweep": sweep}, out)
    assert ran == []
    assert "short_recording" in rows[1]["warnings"]
    expected = ["estimate", "doubtful", "lower_bound", "doubtful"]
    for name in ("results.csv", "summary.csv"):
        assert [row["verdict"] for row in table(out / name)] == expected
    assert {(row["version"], row["method"]) for row in rows} == {("0.1.0", "overdamped")}
    assert "mix" not in summary_text(rows)
    longer = run_sweep(RUN | {"sweep": sweep | {"seed": [0, 1]}}, out)
    assert ([row["verdict"] for row in longer[::2]], len(ran)) == (expected, 4)
    now = torchep.__version__
    assert [row["version"] for row in longer] == ["0.1.0", now] * 4
    assert {row["versions"] for row in table(out / "summary.csv")} == {f"0.1.0 {now}"}
    for text in (summary_text(longer), summary_figure(longer).get_suptitle()):
        assert f"mix versions of torchep: 0.1.0, {now}" in text


def test_a_later_version_keeps_the_trials_of_this_one(undisturbed, tmp_path):
    out = shutil.copytree(undisturbed[0], tmp_path / "out")
    script = (
        "import torchep; torchep.__version__ = '99.0.0'; from torchep.sweeps import run_sweep;"
        f"print(*{{row['version'] for row in run_sweep({SWEEP!r}, {str(out)!r})}})"
    )
    before = {path: path.stat().st_mtime_ns for path in finished(out)}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed.split() == [torchep.__version__]
    assert {path: path.stat().st_mtime_ns for path in finished(out)} == before
