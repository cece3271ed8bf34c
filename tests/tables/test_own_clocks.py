"""Each group, channel and segment of a file has its own time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from koopset import read_table
from koopset._data import as_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
A, B = np.random.default_rng(0).normal(size=(2, 20)).round(3)
K = np.arange(20)
NOON = np.datetime64("2024-03-01T12:00:00")


def groups(signals):
    return {
        f"rig_{name}": {"t": start + step * K[: len(v)], name: v}
        for name, (v, start, step) in signals.items()
    }


def hdf5(path, nested):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.update({f"{g}/{k}": v for g, fields in nested.items() for k, v in fields.items()})


def attributes(path, signals):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, (values, _, step) in signals.items():
            file.create_dataset(name, data=values).attrs["sample_rate"] = 1 / step


def scales(path, signals):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, (values, start, step) in signals.items():
            file.update({name: values, f"time_{name}": start + step * K[: len(values)]})
            file[f"time_{name}"].make_scale()
            file[name].dims[0].attach_scale(file[f"time_{name}"])


def records(fields, rows):
    array = np.empty((1, len(rows)), [(field, object) for field in fields])
    array[0] = rows
    return array


def dspace(path, signals):
    x = [("", start + step * K[: len(v)]) for v, start, step in signals.values()]
    y = [(name, v, len(x) - k) for k, (name, (v, *_)) in enumerate(signals.items())]
    x, y = records(["Name", "Data"], x[::-1]), records(["Name", "Data", "XIndex"], y)
    savemat(path, {"rec": {"X": x, "Y": y}}, appendmat=False)


def struct_array(path, signals):
    rows = [(name, start + step * K[: len(v)], v) for name, (v, start, step) in signals.items()]
    savemat(path, {"channels": records(["name", "time", "data"], rows)}, appendmat=False)


def tdms(path, *segments):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as file:
        for signals in segments:
            channels = []
            for name, (values, start, step) in signals.items():
                stamp = NOON + np.timedelta64(round(1000 * start), "ms")
                about = {"wf_increment": step, "wf_start_time": stamp}
                channels.append(nptdms.ChannelObject("rig", name, values.copy(), about))
            file.write_segment(channels)


def lvm(path, *segments, columns="No", dated=False):
    """With ``dated``, X0 is always 0 and only the time of day tells the start."""
    rows = [["LabVIEW Measurement"], ["X_Columns", columns], ["***End_of_Header***"]]
    for signals in segments:
        head = {tag: [tag] for tag in ("Date", "Time", "X0", "Delta_X", "X_Value")}
        body = []
        for k, (name, (values, start, step)) in enumerate(signals.items()):
            x0, late = (0, start) if dated else (start, 0)
            if not k or columns == "Multi":
                body.append([] if columns == "No" else x0 + step * K[: len(values)])
            cells = "2024/03/01", f"12:{late // 60:02.0f}:{late % 60:06.3f}", x0, step, name
            for (tag, row), cell in zip(head.items(), cells, strict=True):
                row += [tag if tag == "X_Value" else ""] * bool(k and columns == "Multi") + [cell]
            body.append(values)
        rows += [[], *head.values(), ["***Start_Special***"], ["7", "up"], ["***End_Special***"]]
        rows += [[c[t] if t < len(c) else "" for c in body] for t in range(max(map(len, body)))]
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def rates(signals):
    return {f"rig_{name}": {"fs": 1 / step, name: v} for name, (v, _, step) in signals.items()}


STEPS_ONLY = {
    "attributes": attributes,
    "scalars": lambda path, signals: savemat(path, rates(signals), appendmat=False),
}
SEGMENTED = {
    "tdms": tdms,
    **{f"lvm {c}": lambda *a, c=c: lvm(*a, columns=c) for c in ("No", "One", "Multi")},
    **{f"lvm {c} dated": lambda *a, c=c: lvm(*a, columns=c, dated=True) for c in ("No", "Multi")},
}
WRITERS = SEGMENTED | {
    "hdf5": lambda path, signals: hdf5(path, groups(signals)),
    "mat": lambda path, signals: savemat(path, groups(signals), appendmat=False),
    "scales": scales,
    "dspace": dspace,
    "struct array": struct_array,
}


@pytest.mark.parametrize("rows", [20, 5])
@pytest.mark.parametrize("name", WRITERS | STEPS_ONLY)
def test_channels_at_two_rates(tmp_path, name, rows):
    path = tmp_path / "log"
    (WRITERS | STEPS_ONLY)[name](path, {"a": (A, 0, 0.25), "b": (B[:rows], 0, 1.0)})
    slow = read_table(path, states="b")
    assert_array_equal(slow.states[:, 0], B[:rows])
    assert slow.dt == 1
    with pytest.warns(UserWarning, match="skipped.*b'"):
        fast = read_table(path)
    assert (fast.state_names, fast.dt) == (("a",), 0.25)

    spread = np.where(K % 4, np.nan, B[K // 4])
    for states in "b", None:
        with pytest.warns(UserWarning, match="'b' has its own times"):
            data = as_data(read_table(path, states=states, inputs="a"), None, "log", gaps=True)
        assert_array_equal(np.hstack([data.runs[0].states, data.runs[0].inputs]).T, [spread, A])
        assert data.dt == 0.25
    assert_array_equal(read_table(path, states="a", inputs="b").inputs[:, 0], B[K // 4])


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_channels_that_start_apart(tmp_path, write):
    write(path := tmp_path / "log", {"a": (A, 0, 0.5), "b": (B, 1, 0.5)})
    assert_array_equal(read_table(path).states.T, [A, [np.nan, np.nan, *B[:-2]]])
    write(path, {"a": (A, 0, 0.5), "b": (B, 300, 0.5)})
    with pytest.raises(ValueError, match="'b' and 'a' were logged at different times"):
        read_table(path, states=["a", "b"])


@pytest.mark.parametrize("write", SEGMENTED.values(), ids=SEGMENTED)
def test_a_pause_between_segments_starts_a_run(tmp_path, write):
    parts = (slice(0, 6), 0), (slice(6, 12), 3), (slice(12, 20), 300)
    write(path := tmp_path / "log", *({"a": (A[k], t, 0.5), "b": (B[k], t, 0.5)} for k, t in parts))
    table = read_table(path)
    assert_array_equal(table.states.T, [A, B])
    assert_allclose(table.time, np.where(K < 12, K / 2, 294 + K / 2))
    assert (table.dt, np.bincount(table.run).tolist()) == (0.5, [12, 8])


@pytest.mark.parametrize("columns", ["No", "Multi"])
def test_segments_of_channels_at_two_rates(tmp_path, columns):
    blocks = [{"b": (B[k : k + 5], k, 1.0), "a": (A[2 * k :][:10], k, 0.5)} for k in (0, 5)]
    lvm(path := tmp_path / "log", *blocks, columns=columns)
    table = read_table(path, states="b", inputs="a")
    assert_array_equal(table.states[::2, 0], B[:10])
    assert_array_equal(table.inputs[:, 0], A)
    assert (table.dt, table.run) == (0.5, None)


def test_a_step_with_six_decimals_does_not_split_the_run(tmp_path):
    lvm(path := tmp_path / "log", *({"a": (np.ones(3000), t, 0.000333)} for t in (0, 1)))
    assert read_table(path).run is None


def test_groups_of_the_same_signals_one_after_another_are_runs(tmp_path):
    captures = {"before": {"time": K / 2, "a": A}, "after": {"time": 300 + K[:9] / 2, "a": B[:9]}}
    hdf5(path := tmp_path / "log.h5", captures)
    assert [run.states[:, 0].tolist() for run in read_table(path).split()] == [[*A], [*B[:9]]]
    assert read_table(path, states="after.a").time[0] == 300


def test_a_time_that_is_asked_for_does_not_pair_other_rates(tmp_path):
    hdf5(path := tmp_path / "log.h5", groups({"a": (A, 0, 0.25), "b": (B, 0, 1.0)}))
    table = read_table(path, time="rig_a.t", states=["a", "rig_b"])
    assert_array_equal(table.states[::4, 1], B[:5])


def test_a_signal_gets_the_time_that_shares_its_name(tmp_path):
    np.savez(path := tmp_path / "log.npz", time_fast=K / 4, a_fast=A, time_slow=K, b_slow=B)
    assert [read_table(path, states=name).dt for name in ("a_fast", "b_slow")] == [0.25, 1]


def test_a_borrowed_time_is_pointed_out(tmp_path):
    hdf5(path := tmp_path / "log.h5", {"fast": {"time": K / 4, "a": A}, "other": {"b": B}})
    with pytest.warns(UserWarning, match=r"'other\.b' has no time in its group"):
        read_table(path)


def test_two_rates_in_each_of_several_runs(tmp_path):
    runs = {"run1": (A, B[:5]), "run2": (B, A[:5])}
    runs = {k: groups({"a": (a, 0, 0.25), "b": (b, 0, 1.0)}) for k, (a, b) in runs.items()}
    savemat(path := tmp_path / "log.mat", runs)
    table = read_table(path, states=["a", "b"])
    assert_array_equal(table.states[::4, 1], [*B[:5], *A[:5]])
    assert np.bincount(table.run).tolist() == [20, 20]


@pytest.mark.parametrize("slower", [1, 2])
def test_a_column_of_text_has_the_time_before_it(tmp_path, slower):
    path, rows = tmp_path / "log.csv", np.c_[K / 4, A, slower * K / 4, B]
    np.savetxt(path, rows, delimiter=",", header="Time,a,Time,b", comments="")
    table = read_table(path, states=["a", "b"])
    assert table.dt == 0.25
    assert_array_equal(table.states[::slower, 1], B[: 20 // slower])
    assert read_table(path).state_names == (("a", "b") if slower == 1 else ("a",))
