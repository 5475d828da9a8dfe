"""What a file states about its channels, axes, categories, index and periods is used."""

import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter

from tests.readers.examples import assert_holds, trapped, written
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

X = trapped(2, 80)


def bluelake(late):
    with h5py.File("data", "w") as file:
        for name, values, start in (("x", X[0, :, 0], 0), ("y", X[0, 3:-2, 1], late)):
            file[f"Force HF/{name}"] = values
            stamp = 16 * 10**17 + round(12_800 * start)
            file[f"Force HF/{name}"].attrs.update(
                {"Sample rate (Hz)": 78_125, "Start time (ns)": stamp}
            )


def tdms(late, key="wf_start_offset"):
    def start(samples):
        time = np.datetime64("2020-01-01T00:00:00") + np.timedelta64(round(1e4 * samples), "us")
        return {"wf_increment": 0.01, key: 0.01 * samples if key == "wf_start_offset" else time}

    x, y = ("g", "x", X[0, :, 0], start(0)), ("g", "y", X[0, 3:-2, 1], start(late))
    with TdmsWriter("data") as file:
        file.write_segment([ChannelObject(*x), ChannelObject(*y)])


@pytest.mark.parametrize("write", [bluelake, tdms, lambda late: tdms(late, "wf_start_time")])
def test_channels_are_aligned_by_their_start_times(write):
    write(3)
    assert_holds(data := read("data"), X[:1, 3:-2])
    assert "dropped 5 samples" in data.source["dropped"][0]
    for late in (2.5, 500):
        write(late)
        with pytest.raises(InputError, match="not sampled at the same times"):
            read("data")


@pytest.mark.parametrize(
    "dims", ["frame track node xy", "frame node xy track", "xy node track frame"]
)
def test_sleap_states_the_order_of_its_axes(dims):
    # Two tracks, two nodes and two coordinates: the sizes cannot show the order.
    order = [["track", "frame", "xy", "node"].index(axis) for axis in dims.split()]
    with h5py.File("data", "w") as file:
        file["tracks"] = np.stack([X, X + 9], -1).transpose(order)
        file["tracks"].attrs["dims"] = json.dumps(dims.split())
        file["node_names"], file["track_names"] = [b"nose", b"tail"], [b"a", b"b"]
    assert_holds(read("data", columns="nose"), X)


def pickled(item):
    return np.bytes_(pickle.dumps(item, protocol=0))


def test_a_pandas_table_keeps_its_categories_and_its_index():
    records = np.zeros(6, [("index", "f8"), ("values_block_0", "i1", (1,))])
    records["index"], records["values_block_0"][:, 0] = 0.5 * np.arange(6), [1, 1, 0, -1, 0, 1]
    with h5py.File("data", "w") as file:
        file["d/table"] = records
        file["d/meta/values_block_0/meta/table"] = np.array([b"open", b"shut"], [("values", "S4")])
        file["d/table"].attrs.update(
            values_block_0_kind=pickled(["state"]), values_block_0_meta=np.bytes_("category")
        )
        file["d"].attrs.update(
            pandas_type=np.bytes_("frame_table"),
            values_cols=pickled(["values_block_0"]),
            non_index_axes=pickled([(1, ["state"])]),
            info=pickled({1: {"names": [None]}, "index": {"index_name": "time"}}),
        )
    data = read("data", state_column="state")
    assert (data.labels, data.dt) == (("open", "shut"), 0.5)
    assert [x[:, 0].tolist() for x in data.tensors()] == [[1, 1, 0], [0, 1]]


def test_a_named_index_is_the_clock():
    with h5py.File("fixed", "w") as file:
        group = file.create_group("d")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"] = group["block0_items"] = np.array([b"x", b"y"])
        group["axis1"], group["block0_values"] = 40 * np.arange(80), X[0]
        group["axis1"].attrs["name"] = np.bytes_("t")
    pd.DataFrame(X[0], pd.RangeIndex(0, 3200, 40, name="t"), ["x", "y"]).to_parquet("parquet")
    assert read("fixed").dt == read("parquet").dt == 40


@pytest.mark.parametrize(
    ("low", "high", "period"),
    [
        ("-pi/2", "pi/2", np.pi),
        ("0", "2pi", 2 * np.pi),
        ("-0.5*PI", "3*pi/2", 2 * np.pi),
        ("1", "4", 3),
    ],
)
def test_plumed_periods(low, high, period):
    rows = "".join(f"{0.5 * i} {x}\n" for i, x in enumerate(X[0, :, 0]))
    text = f"#! FIELDS time c\n#! SET min_c {low}\n#! SET max_c {high}\n{rows}"
    assert read(written(text)).period == (pytest.approx(period),)
    with pytest.raises(InputError, match="gives no period"):
        read(written(text.replace(f"max_c {high}", "max_c sqrt(2)")))
